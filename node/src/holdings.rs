//! Telling the coordinator what the node holds, without an old verdict where it would act on one.

use regrow_proto::{id::StripeId, v1::Holdings};
use regrow_store::{Detail, Result, ShardKey};

use crate::Node;

impl Node {
    /// The shards held of these stripes. Those of `verify` are checked first.
    pub fn probe(&self, stripes: &[StripeId], verify: &[StripeId]) -> Result<Holdings> {
        self.recheck(verify, || self.store.inventory.probe(stripes))
    }

    /// A page of all the shards. An audit only raises suspicions, but a recovery, which is what
    /// asks for full detail, goes by what it is told.
    pub fn inventory(&self, after: Option<StripeId>, detail: Detail) -> Result<Holdings> {
        let list = || self.store.inventory.page(after, detail);
        match detail {
            Detail::Full => self.recheck(&[], list),
            Detail::Brief => list(),
        }
    }

    /// Lists shards after checking those that were damaged or unreadable, and those of `verify`.
    fn recheck(&self, verify: &[StripeId], list: impl Fn() -> Result<Holdings>) -> Result<Holdings> {
        let noted = list()?;
        let mut checked_any = false;
        for holding in &noted.holdings {
            let Ok(key) = ShardKey::new(&holding.stripe, holding.index) else { continue };
            if !holding.is_sound() || verify.contains(&key.stripe) {
                // The verdict goes into the shard's record, and so into the next list.
                let _ = self.store.reads.verify(key).inspect_err(|error| self.notice(error));
                checked_any = true;
            }
        }
        if checked_any { list() } else { Ok(noted) }
    }
}
