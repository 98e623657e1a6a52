//! A code's compiled plans, bounded in number and in bytes.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use lru::LruCache;

use crate::{Plan, code::Operation};

const MAX_PLANS: usize = 256;
const MAX_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct PlanCache(Mutex<State>);

struct State {
    plans: LruCache<Operation, Arc<Plan>>,
    bytes: usize,
}

impl Default for State {
    fn default() -> Self {
        Self { plans: LruCache::unbounded(), bytes: 0 }
    }
}

impl PlanCache {
    /// Compiles outside the lock, so a slow plan never holds up the others.
    pub fn get_or_compile(&self, operation: Operation, compile: impl FnOnce(&Operation) -> Plan) -> Arc<Plan> {
        if let Some(plan) = self.lock().plans.get(&operation) {
            return plan.clone();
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
    /// Evicts the least recently used plans, but never the new one, however large it is.
    fn insert(&mut self, operation: Operation, plan: &Arc<Plan>) {
        let was_compiled_meanwhile = self.plans.promote(&operation);
        if was_compiled_meanwhile {
            return;
        }
        self.bytes += plan.memory_bytes();
        while (self.plans.len() >= MAX_PLANS || self.bytes > MAX_BYTES)
            && let Some((_, evicted)) = self.plans.pop_lru()
        {
            self.bytes -= evicted.memory_bytes();
        }
        self.plans.put(operation, plan.clone());
    }
}
