//! Running whole audits one after another, as they are asked for or fall due.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use regrow_daemon::job::Job;
use regrow_proto::id::UploadId;

use super::{Auditor, Context, SILENT_NODE, pass, resume::Resumption};
use crate::config::ms;

pub(in crate::surveyor) struct Audits {
    auditor: Arc<Auditor>,
    resumption: Resumption,
    routine_due_ms: u64,
    /// No audit that is not urgent begins before this.
    rested_ms: u64,
    /// The last one was not complete.
    has_failed: bool,
}

impl Audits {
    /// The first audit is due at this time, unless one is asked for.
    pub fn new(auditor: Arc<Auditor>, routine_due_ms: u64) -> Self {
        Self {
            resumption: Resumption::at(auditor.position()),
            auditor,
            routine_due_ms,
            rested_ms: 0,
            has_failed: false,
        }
    }

    fn due_ms(&self) -> u64 {
        match self.auditor.context.agenda.surveys().audit().wanted() {
            Some(wanted) if wanted.urgent || self.has_failed => 0,
            Some(_) => self.rested_ms,
            None => self.routine_due_ms.max(self.rested_ms),
        }
    }
}

impl Job for Audits {
    type Error = String;

    fn name(&self) -> &'static str {
        "audit"
    }

    async fn step(&mut self) -> Result<Duration, String> {
        let auditor = self.auditor.clone();
        let context @ Context { term, agenda, .. } = &auditor.context;
        if let Some(pause) = context.time_until(self.due_ms()) {
            return Ok(pause);
        }
        let begun_ms = term.now_ms();
        auditor.begin();
        let outcome = pass::cover_all(&auditor, self.resumption.start).await;
        let failure = match &outcome {
            Ok(outcome) => outcome.incomplete_from.map(|reached| (reached, SILENT_NODE.to_owned())),
            Err(error) => Some((auditor.position(), error.to_string())),
        };
        self.has_failed = failure.is_some();
        if let Some((reached, _)) = failure {
            self.resumption.failed_at(reached, &mut *term.rng());
            agenda.surveys().audit().ask_again();
        } else {
            self.resumption = Resumption::at(UploadId::FIRST);
            self.routine_due_ms = term.now_ms() + ms(term.policy().audit_every);
            self.rested_ms = context.rested_ms(begun_ms, outcome.as_ref().map_or(0, |outcome| outcome.records));
        }
        *auditor.position.lock() = self.resumption.start;
        auditor.publish(outcome);
        failure.map_or(Ok(Duration::ZERO), |(_, cause)| Err(cause))
    }

    /// After a failure, only a change in the cluster is a reason to try sooner.
    async fn woken(&mut self) {
        let requests = self.auditor.context.agenda.surveys().audit();
        loop {
            requests.asked().await;
            if !self.has_failed || requests.wanted().is_some_and(|wanted| wanted.urgent) {
                return;
            }
        }
    }

    fn backoff(&self) -> RangeInclusive<Duration> {
        self.auditor.context.heartbeats(2..=32)
    }
}
