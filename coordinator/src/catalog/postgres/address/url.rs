//! The parameters that a URL and the `PG*` variables give, by libpq's rules.
//!
//! The driver's own parser knows no `verify-full`, certificate files or variables. No error here
//! quotes the URL, as a slip in it can put a piece of the password anywhere.

use std::collections::BTreeMap;

use super::Variables;
use crate::error::{Error, Result};

/// The parameters that are understood, each with the variable that stands in for it, if one does.
const KNOWN: [(&str, Option<&str>); 20] = [
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("port", Some("PGPORT")),
    ("dbname", Some("PGDATABASE")),
    ("user", Some("PGUSER")),
    ("password", Some("PGPASSWORD")),
    ("passfile", Some("PGPASSFILE")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslkey", Some("PGSSLKEY")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("application_name", Some("PGAPPNAME")),
    ("options", Some("PGOPTIONS")),
    ("target_session_attrs", None),
    ("keepalives", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("keepalives_count", None),
];

/// To pass over these would reach another server, or check less, than the operator means to.
const REFUSED_VARIABLES: [&str; 4] = ["PGSERVICE", "PGSSLCRL", "PGSSLCRLDIR", "PGREQUIREAUTH"];

/// Values by libpq's names for them. None is empty.
#[derive(Default)]
pub(super) struct Parameters(BTreeMap<&'static str, String>);

impl Parameters {
    /// Reads `postgresql://user:password@host:port,host:port/dbname?name=value&name=value`.
    pub fn parse(url: &str, variables: Variables) -> Result<Self> {
        let rest = url.strip_prefix("postgresql://").or_else(|| url.strip_prefix("postgres://"));
        let rest = rest.ok_or_else(|| bad_url("must look like postgresql://user@host:5432/database"))?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, dbname) = rest.split_once('/').unwrap_or((rest, ""));
        let (login, hosts) = authority.split_once('@').unwrap_or(("", authority));
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        let password_runs_into_query = login.is_empty() && hosts.contains(':') && query.contains('@');
        if hosts.contains('@') || dbname.contains('@') || password_runs_into_query {
            return Err(bad_url("has an `@` out of place: in a name or a password, write @ / ? as %40 %2F %3F"));
        }

        let mut parameters = Self::default();
        parameters.set("user", decode(user)?);
        parameters.set("password", decode(password)?);
        parameters.set("dbname", decode(dbname)?);
        parameters.set_hosts(hosts)?;
        parameters.set_query(query)?;
        parameters.fill_in(variables)?;
        Ok(parameters)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    /// The items of a parameter that has one for each server.
    pub fn list(&self, name: &str) -> Vec<&str> {
        self.get(name).map(|list| list.split(',').collect()).unwrap_or_default()
    }

    pub fn number<T: std::str::FromStr>(&self, name: &str) -> Result<Option<T>> {
        let parse = |text: &str| text.parse().map_err(|_| bad_url(format!("needs a whole number for {name}")));
        self.get(name).map(parse).transpose()
    }

    fn set(&mut self, name: &'static str, value: String) {
        if !value.is_empty() {
            self.0.insert(name, value);
        }
    }

    fn set_hosts(&mut self, list: &str) -> Result<()> {
        let mut hosts = Vec::new();
        let mut ports = Vec::new();
        for server in list.split(',') {
            let (host, port) = match server.strip_prefix('[') {
                Some(bracketed) => {
                    let (address, rest) = bracketed.split_once(']').ok_or_else(|| bad_url("lacks a `]`"))?;
                    (address, rest.strip_prefix(':').unwrap_or(rest))
                }
                None => server.split_once(':').unwrap_or((server, "")),
            };
            hosts.push(decode(host)?);
            ports.push(port);
        }
        self.set("host", hosts.join(","));
        if ports.iter().any(|port| !port.is_empty()) {
            self.set("port", ports.join(","));
        }
        Ok(())
    }

    fn set_query(&mut self, query: &str) -> Result<()> {
        let may_hold_password = query.contains('@') || query.contains("password=");
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or_else(|| bad_url("has a parameter without `=`"))?;
            match KNOWN.iter().find(|(known, _)| *known == name) {
                Some((name, _)) => self.set(name, decode(value)?),
                None => {
                    let which = if may_hold_password { "a parameter" } else { name };
                    let known = KNOWN.map(|(name, _)| name).join(", ");
                    return Err(bad_url(format!("has {which}, which is not among those that regrow takes: {known}")));
                }
            }
        }
        Ok(())
    }

    fn fill_in(&mut self, variables: Variables) -> Result<()> {
        let is_set = |variable: &&str| variables(variable).is_some_and(|value| !value.is_empty());
        if let Some(variable) = REFUSED_VARIABLES.into_iter().find(is_set) {
            return Err(Error::invalid(format!("regrow cannot honour the variable {variable}: unset it")));
        }
        for (name, variable) in KNOWN {
            if let (None, Some(value)) = (self.get(name), variable.and_then(variables)) {
                self.set(name, value);
            }
        }
        Ok(())
    }
}

fn decode(text: &str) -> Result<String> {
    let starts_with_two_digits = |escape: &str| escape.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    let is_well_formed = text.split('%').skip(1).all(starts_with_two_digits);
    match urlencoding::decode(text) {
        Ok(decoded) if is_well_formed && !decoded.contains('\0') => Ok(decoded.into_owned()),
        _ => Err(bad_url("has a `%` that stands for no character: write % itself as %25")),
    }
}

pub(super) fn bad_url(fault: impl std::fmt::Display) -> Error {
    Error::invalid(format!("the PostgreSQL URL {fault}"))
}
