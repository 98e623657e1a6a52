//! Operators' commands and reports, each of which needs several of the other parts.

mod buckets;
mod certificates;
mod clock_notice;
mod confirmation;
mod dependence;
mod keys;
mod nodes;
mod notices;
mod paging;
mod profiles;
mod recode;
mod recover;
mod status;
mod transfer;
mod widen;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

use self::certificates::CertificateReports;
use crate::{
    agenda::Agenda,
    buckets::Buckets,
    catalog::Catalog,
    error::Result,
    keyring::Keyring,
    labeller::Labeller,
    repairer::Repairer,
    roster::Roster,
    surveyor::Surveyor,
    term::{Progress, Term},
    uploads::Uploads,
};

const SAVE_AT_LEAST_EVERY: Duration = Duration::from_secs(30);

/// All that an [`Admin`] is made of.
pub(crate) struct Parts {
    pub term: Arc<Term>,
    pub agenda: Arc<Agenda>,
    pub buckets: Arc<Buckets>,
    pub keyring: Arc<Keyring>,
    pub roster: Arc<Roster>,
    pub labeller: Arc<Labeller>,
    pub uploads: Arc<Uploads>,
    pub surveyor: Arc<Surveyor>,
    pub repairer: Arc<Repairer>,
}

pub(crate) struct Admin {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    buckets: Arc<Buckets>,
    keyring: Arc<Keyring>,
    roster: Arc<Roster>,
    labeller: Arc<Labeller>,
    uploads: Arc<Uploads>,
    surveyor: Arc<Surveyor>,
    repairer: Arc<Repairer>,
    certificates: Mutex<CertificateReports>,
}

impl Admin {
    pub fn new(parts: Parts) -> Self {
        let Parts { term, agenda, buckets, keyring, roster, labeller, uploads, surveyor, repairer } = parts;
        Self {
            term,
            agenda,
            buckets,
            keyring,
            roster,
            labeller,
            uploads,
            surveyor,
            repairer,
            certificates: Mutex::default(),
        }
    }

    /// Starts to save the term's progress now and then.
    pub fn start(self: &Arc<Self>) {
        self.term.repeat("progress", self.time_until_next_save(), self, |admin| async move {
            admin.save_progress().await.map(|()| admin.time_until_next_save())
        });
    }

    /// It is short while the term is young, so that even a short one hands on most of its time.
    fn time_until_next_save(&self) -> Duration {
        (self.term.age() / 4).clamp(self.term.policy().heartbeat_interval(), SAVE_AT_LEAST_EVERY)
    }

    async fn save_progress(&self) -> Result<()> {
        self.term.save(Progress { absences: self.roster.absences(), survey_position: self.surveyor.position() }).await
    }

    /// Starts every upload's grace time afresh. That is for records which come from another
    /// catalog, and for those whose holds were not stored while this one was in doubt.
    async fn restart_grace_times(&self) -> Result<()> {
        self.term.stopwatch().restart(self.term.calendar().date_ms());
        self.save_progress().await
    }

    fn catalog(&self) -> &Catalog {
        self.term.catalog()
    }
}
