//! Changing the code of stored objects, by recoding or by widening.

mod paging;
mod recode;
mod widen;

use std::sync::Arc;

use super::Parts;
use crate::{
    agenda::Agenda, buckets::Buckets, catalog::Catalog, labeller::Labeller, roster::Roster, term::Term,
    uploads::Uploads,
};

pub(crate) struct CodeChanger {
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    buckets: Arc<Buckets>,
    roster: Arc<Roster>,
    labeller: Arc<Labeller>,
    uploads: Arc<Uploads>,
}

impl CodeChanger {
    pub fn new(parts: &Parts) -> Self {
        Self {
            term: parts.term.clone(),
            agenda: parts.agenda.clone(),
            buckets: parts.buckets.clone(),
            roster: parts.roster.clone(),
            labeller: parts.labeller.clone(),
            uploads: parts.uploads.clone(),
        }
    }

    fn catalog(&self) -> &Catalog {
        self.term.catalog()
    }
}
