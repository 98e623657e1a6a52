//! A code's compiled plans, bounded in number and in bytes.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use crate::{Plan, code::Operation};

const MAX_PLANS: usize = 256;
const MAX_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct PlanCache(Mutex<State>);

#[derive(Default)]
struct State {
    plans: HashMap<Operation, Entry>,
    bytes: usize,
    clock: u64,
}

struct Entry {
    plan: Arc<Plan>,
    bytes: usize,
    used_at: u64,
}

impl PlanCache {
    /// Compiles outside the lock, so a slow plan never holds up the others.
    pub fn get_or_compile(&self, operation: Operation, compile: impl FnOnce(&Operation) -> Plan) -> Arc<Plan> {
        if let Some(plan) = self.lock().touch(&operation) {
            return plan;
        }
        let plan = Arc::new(compile(&operation));
        self.lock().insert(operation, &plan);
        plan
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn touch(&mut self, operation: &Operation) -> Option<Arc<Plan>> {
        self.clock += 1;
        let entry = self.plans.get_mut(operation)?;
        entry.used_at = self.clock;
        Some(entry.plan.clone())
    }

    /// Evicts the least recently used plans, but never the new one, however large it is.
    fn insert(&mut self, operation: Operation, plan: &Arc<Plan>) {
        if self.touch(&operation).is_some() {
            return;
        }
        let bytes = plan.memory_bytes();
        while self.plans.len() >= MAX_PLANS || self.bytes + bytes > MAX_BYTES {
            let Some(oldest) = self.plans.iter().min_by_key(|(_, entry)| entry.used_at) else {
                break;
            };
            let oldest = oldest.0.clone();
            self.bytes -= self.plans.remove(&oldest).map_or(0, |entry| entry.bytes);
        }
        self.bytes += bytes;
        self.plans.insert(operation, Entry { plan: plan.clone(), bytes, used_at: self.clock });
    }
}
