//! Saving the term's progress.

use std::{sync::Arc, time::Duration};

use super::Parts;
use crate::{
    error::Result,
    roster::Roster,
    surveyor::Surveyor,
    term::{Progress, Term},
};

const SAVE_AT_LEAST_EVERY: Duration = Duration::from_secs(30);

pub(crate) struct ProgressSaver {
    term: Arc<Term>,
    roster: Arc<Roster>,
    surveyor: Arc<Surveyor>,
}

impl ProgressSaver {
    pub fn new(parts: &Parts) -> Self {
        Self { term: parts.term.clone(), roster: parts.roster.clone(), surveyor: parts.surveyor.clone() }
    }

    /// Starts to save the term's progress now and then.
    pub fn start(self: &Arc<Self>) {
        self.term.repeat("progress", self.time_until_next_save(), self, |saver| async move {
            saver.save_progress().await.map(|()| saver.time_until_next_save())
        });
    }

    /// It is short while the term is young, so that even a short one hands on most of its time.
    fn time_until_next_save(&self) -> Duration {
        (self.term.age() / 4).clamp(self.term.policy().heartbeat_interval(), SAVE_AT_LEAST_EVERY)
    }

    pub async fn save_progress(&self) -> Result<()> {
        self.term.save(Progress { absences: self.roster.absences(), survey_position: self.surveyor.position() }).await
    }

    /// Starts every upload's grace time afresh. That is for records which come from another
    /// catalog, and for those whose holds were not stored while this one was in doubt.
    pub(super) async fn restart_grace_times(&self) -> Result<()> {
        self.term.stopwatch().restart(self.term.calendar().date_ms());
        self.save_progress().await
    }
}
