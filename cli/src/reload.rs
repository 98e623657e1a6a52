//! Keeping a daemon's credentials as its files have them: all of them on SIGHUP, and certificates whenever they change.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use regrow_daemon::{
    access::{Grant, Right},
    security::{Certificates, Credentials, Security},
};
use regrow_gateway::Keys;
use regrow_proto::blocking;
use regrow_transport::connect::Token;
use serde::Serialize;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::watch,
    time::timeout,
};

use crate::{
    credentials, gateway,
    own_certificate::OwnCertificate,
    secrets::random_secret,
    settings::{Global, Settings},
};

const CHECK_FILES_EVERY: Duration = Duration::from_secs(1);

/// Which credentials a daemon has.
#[derive(Clone, Copy)]
pub enum Kind {
    /// A node or a coordinator.
    Member,
    Gateway,
    /// The gateway of a server. If that has no tokens, this gets one that nobody knows, so that it can take S3
    /// requests from the network and shows its metrics to nobody there.
    OpenGateway,
}

/// Reads the credentials of one daemon.
struct Source {
    kind: Kind,
    own_certificate: OwnCertificate,
}

/// A daemon's credentials, which follow its files from now on.
pub struct Reloading {
    pub security: Security,
    /// A gateway's own keys.
    pub keys: watch::Receiver<Keys>,
}

struct Reloader {
    source: Arc<Source>,
    global: Global,
    flags: serde_json::Value,
    /// As of the last reload that succeeded.
    settings: Arc<Settings>,
    security: Security,
    keys: watch::Sender<Keys>,
    /// What the last check found in the files, if that is not in force.
    pending: Option<Certificates>,
    /// Why the last check failed, so that the log says it once.
    failure: Option<String>,
}

/// Reads the credentials, and starts the task that reloads them.
pub fn start(
    kind: Kind,
    own_certificate: OwnCertificate,
    global: &Global,
    flags: &impl Serialize,
) -> Result<Reloading> {
    let source = Arc::new(Source { kind, own_certificate });
    let hangups = signal(SignalKind::hangup())?;
    let settings = global.settings(flags)?;
    let (credentials, keys) = source.read(&settings)?;
    let reloader = Reloader {
        source,
        global: global.clone(),
        flags: serde_json::to_value(flags)?,
        security: Security::new(credentials, settings.insecure)?,
        settings: Arc::new(settings),
        keys: watch::Sender::new(keys),
        pending: None,
        failure: None,
    };
    let reloading = Reloading { security: reloader.security.clone(), keys: reloader.keys.subscribe() };
    tokio::spawn(reloader.run(hangups));
    Ok(reloading)
}

impl Source {
    fn read(&self, settings: &Settings) -> Result<(Credentials, Keys)> {
        let keys = match self.kind {
            Kind::Member => Keys::default(),
            Kind::Gateway | Kind::OpenGateway => gateway::keys(settings)?,
        };
        let mut tokens = credentials::grants(settings)?;
        if matches!(self.kind, Kind::OpenGateway) && tokens.is_empty() {
            tokens.push(Grant { right: Right::Cluster, token: Token::new(&random_secret())? });
        }
        Ok((Credentials { tokens, certificates: self.certificates(settings)? }, keys))
    }

    fn certificates(&self, settings: &Settings) -> Result<Certificates> {
        match self.kind {
            Kind::Member => credentials::member_certificates(settings, &self.own_certificate),
            Kind::Gateway | Kind::OpenGateway => credentials::gateway_certificates(settings, &self.own_certificate),
        }
    }
}

impl Reloader {
    async fn run(mut self, mut hangups: Signal) {
        loop {
            if timeout(CHECK_FILES_EVERY, hangups.recv()).await.is_ok() {
                match self.reload().await {
                    Ok(()) => tracing::info!("reloaded the tokens, certificates and keys"),
                    Err(error) => {
                        tracing::error!(cause = format!("{error:#}"), "cannot reload, and keeps the old credentials")
                    }
                }
            }
            let failure = self.renew_certificates().await.err().map(|error| format!("{error:#}"));
            if let Some(cause) = failure.as_ref().filter(|_| failure != self.failure) {
                tracing::error!(cause, "cannot use the certificate files, and keeps the old certificates");
            }
            self.failure = failure;
        }
    }

    /// Changes all or nothing.
    async fn reload(&mut self) -> Result<()> {
        let (source, global, flags) = (self.source.clone(), self.global.clone(), self.flags.clone());
        let read = move || global.settings(&flags).and_then(|settings| Ok((source.read(&settings)?, settings)));
        let ((credentials, keys), settings) = blocking(read).await?;
        self.security.replace(credentials)?;
        self.keys.send_replace(keys);
        self.settings = Arc::new(settings);
        Ok(())
    }

    /// Files count once two checks have found the same in them, as a renewal writes them one after the other.
    async fn renew_certificates(&mut self) -> Result<()> {
        let in_force = self.security.credentials();
        if in_force.certificates == Certificates::default() {
            return Ok(());
        }
        let (source, settings) = (self.source.clone(), self.settings.clone());
        let found = blocking(move || source.certificates(&settings)).await?;
        if found == in_force.certificates {
            self.pending = None;
        } else if self.pending.replace(found.clone()).is_some_and(|earlier| earlier == found) {
            self.security.replace(Credentials { certificates: found, ..in_force })?;
            tracing::info!("took up the renewed certificates");
        }
        Ok(())
    }
}
