//! What a census counts from the groups alone.

use std::{collections::BTreeMap, sync::Arc};

use regrow_proto::{id::NodeId, v1::ObjectAtRisk};

use crate::{
    catalog::index::{Cohort, Group},
    decide::{
        group::{Need, need, spread},
        spread::FailureDomain,
        view::View,
    },
};

#[derive(Default)]
pub(crate) struct Tally {
    pub degraded_stripes: u64,
    /// Whole stripes that are spread worse than the cluster allows.
    pub misplaced_stripes: u64,
    /// Stripes that need something which cannot be done until a node returns, is added or has room.
    pub waiting_stripes: u64,
    pub unreadable_objects: u64,
    /// The first few open uploads with a stripe of fewer than k live shards, as `bucket/key`.
    pub unreadable_uploads: Vec<String>,
    pub recorded_shards: BTreeMap<NodeId, u64>,
    /// Worst first.
    pub at_risk: Vec<ObjectAtRisk>,
    /// For each zone and each host, the stripes that have fewer than k live shards outside it.
    pub exposed_stripes: BTreeMap<FailureDomain, u64>,
}

/// Stripes on the same nodes and of the same shape, which therefore all need the same.
#[derive(Clone)]
pub(super) struct Alike {
    pub group: Arc<Group>,
    pub cohort: Cohort,
    /// The nodes that are up.
    pub live: usize,
    pub is_misplaced: bool,
}

impl Alike {
    /// Live shards beyond k.
    pub fn margin(&self) -> i32 {
        self.live as i32 - self.cohort.shape.k as i32
    }

    pub fn is_degraded(&self) -> bool {
        self.live < self.cohort.shape.n as usize
    }
}

/// All stripes, sorted by what they need.
#[derive(Default)]
pub(super) struct Assessment {
    pub tally: Tally,
    pub workable: Vec<Alike>,
    /// Worst first.
    pub degraded: Vec<Alike>,
    pub settled: Vec<Alike>,
}

impl Assessment {
    pub fn of(view: &View, groups: &[Arc<Group>]) -> Self {
        let mut assessment = Self::default();
        for group in groups {
            let holders = group.holders();
            let live: Vec<NodeId> = holders.iter().copied().filter(|&node| view.is_up(node)).collect();
            for &node in &holders {
                *assessment.tally.recorded_shards.entry(node).or_default() += group.stripes();
            }
            for cohort in &group.cohorts {
                for domain in view.vital_domains(&live, live.len(), cohort.shape.k as usize) {
                    assessment.tally.expose(domain, cohort.stripes);
                }
                let spread = spread(view, &holders, cohort);
                let is_misplaced = spread.is_misplaced();
                let alike = Alike { group: group.clone(), cohort: cohort.clone(), live: live.len(), is_misplaced };
                assessment.sort_in(alike, need(view, &holders, cohort, spread));
            }
        }
        assessment.degraded.sort_by_key(Alike::margin);
        assessment
    }

    fn sort_in(&mut self, alike: Alike, need: Need) {
        if alike.is_degraded() {
            self.tally.degraded_stripes += alike.cohort.stripes;
            self.degraded.push(alike.clone());
        }
        if alike.is_misplaced {
            self.tally.misplaced_stripes += alike.cohort.stripes;
        }
        match need {
            Need::Nothing => self.settled.push(alike),
            Need::Waits => self.tally.waiting_stripes += alike.cohort.stripes,
            Need::Work => self.workable.push(alike),
        }
    }
}

impl Tally {
    pub(super) fn expose(&mut self, domain: FailureDomain, stripes: u64) {
        *self.exposed_stripes.entry(domain).or_default() += stripes;
    }
}
