//! A node in a process of its own.

use std::sync::Arc;

use regrow_daemon::{
    listener::{HttpLimits, Listener},
    routes,
};
use tokio_util::sync::CancellationToken;

use crate::{Config, Error, runner::Runner, service, slot::Slots};

/// A node that has its port and its directory, and has yet to open its store.
pub struct Daemon {
    runner: Runner,
    listener: Listener,
}

impl Daemon {
    /// Takes the directory.
    pub async fn new(listener: Listener, config: Config) -> Result<Self, Error> {
        Ok(Self { runner: Runner::new(config).await?, listener })
    }

    /// The node's id.
    pub fn id(&self) -> String {
        self.runner.slot.lasting.identity.node().to_string()
    }

    /// Serves until `shutdown`, or until the node cannot go on. `announce` is called when the store has first opened.
    pub async fn run(
        self,
        shutdown: CancellationToken,
        announce: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Self { mut runner, listener } = self;
        let slots = Arc::new(Slots::from(runner.slot.clone()));
        let router = routes::assemble(vec![service::services(slots)], &runner.slot.lasting.config.security).await;
        let serving = async {
            listener.serve(router, HttpLimits::CLUSTER, shutdown.clone()).await;
            Ok(())
        };
        let outcome = futures::future::try_join(serving, runner.run(&shutdown, announce)).await;
        outcome.and(runner.close().await)
    }
}
