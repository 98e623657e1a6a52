//! The parameters that a URL and the `PG*` variables give, by libpq's rules.
//!
//! The driver's own parser knows no `verify-full`, certificate files or variables. No error here
//! quotes the URL, as a slip in it can put a piece of the password anywhere.

use std::collections::BTreeMap;

use super::Variables;
use crate::error::{Error, Result};

/// The parameters that are understood, each with the variable that stands in for it, if one does.
const KNOWN: [(&str, Option<&str>); 34] = [
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("port", Some("PGPORT")),
    ("dbname", Some("PGDATABASE")),
    ("user", Some("PGUSER")),
    ("password", Some("PGPASSWORD")),
    ("passfile", Some("PGPASSFILE")),
    ("sslmode", Some("PGSSLMODE")),
    ("requiressl", Some("PGREQUIRESSL")),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("sslsni", Some("PGSSLSNI")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION")),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("require_auth", Some("PGREQUIREAUTH")),
    ("requirepeer", Some("PGREQUIREPEER")),
    ("min_protocol_version", Some("PGMINPROTOCOLVERSION")),
    ("service", Some("PGSERVICE")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("application_name", Some("PGAPPNAME")),
    ("options", Some("PGOPTIONS")),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS")),
    ("keepalives", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("keepalives_count", None),
    ("tcp_user_timeout", None),
];

/// Parameters that can ask for what the driver cannot do, each with the values that do not. To pass
/// over any other would reach another server, or protect less, than the operator means to.
const LIMITED: [(&str, &[&str]); 8] = [
    ("gssencmode", &["disable", "prefer"]),
    ("sslcertmode", &["disable", "allow"]),
    ("sslnegotiation", &["postgres"]),
    ("min_protocol_version", &["3.0"]),
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
    ("require_auth", &[]),
    ("service", &[]),
];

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
        parameters.fill_in(variables);
        parameters.check_limited()?;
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
        let parse = |text: &str| text.trim().parse().map_err(|_| bad_url(format!("needs a whole number for {name}")));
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
        // Several hosts without ports make a list of empty items, which leaves nothing for PGPORT to fill in.
        self.set("port", ports.join(","));
        Ok(())
    }

    fn set_query(&mut self, query: &str) -> Result<()> {
        let may_hold_password = query.contains('@') || query.contains("password=");
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or_else(|| bad_url("has a parameter without `=`"))?;
            // JDBC's way to ask for TLS, which libpq takes too.
            let (name, value) = if (name, value) == ("ssl", "true") { ("requiressl", "1") } else { (name, value) };
            match KNOWN.iter().find(|(known, _)| *known == name) {
                Some((name, _)) => self.set(name, decode(value)?),
                None => {
                    let which = if may_hold_password { "a parameter" } else { name };
                    let known = KNOWN.map(|(name, _)| name).join(", ");
                    return Err(bad_url(format!("has {which}, which is not among those that regrow knows: {known}")));
                }
            }
        }
        Ok(())
    }

    fn fill_in(&mut self, variables: Variables) {
        for (name, variable) in KNOWN {
            if let (None, Some(value)) = (self.get(name), variable.and_then(variables)) {
                self.set(name, value);
            }
        }
    }

    fn check_limited(&self) -> Result<()> {
        for (name, honoured) in LIMITED {
            if self.get(name).is_some_and(|value| !honoured.contains(&value)) {
                return Err(match honoured {
                    [] => unsupported(name, "leave it out"),
                    _ => unsupported(name, &format!("leave it out, or make it {}", honoured.join(" or "))),
                });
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

/// Refuses a parameter's value, which may have come from its variable.
pub(super) fn unsupported(name: &str, advice: &str) -> Error {
    let variable = KNOWN.iter().find(|(known, _)| *known == name).and_then(|(_, variable)| *variable);
    let or_variable = variable.map(|variable| format!(" or in the variable {variable}")).unwrap_or_default();
    Error::invalid(format!("regrow cannot honour {name} as it is set in the PostgreSQL URL{or_variable}: {advice}"))
}

pub(super) fn bad_url(fault: impl std::fmt::Display) -> Error {
    Error::invalid(format!("the PostgreSQL URL {fault}"))
}
