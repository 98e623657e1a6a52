//! Keeping deletions in force when the volume that records them is removed.
//!
//! An entry *ends* the one that it deletes or replaces, which often lies in an older volume. With
//! the newer volume gone, a rebuilt index would take the older entry for live. So its offset goes
//! into the older volume's list of ended entries first.

use std::collections::BTreeMap;

use super::Context;
use crate::{error::Result, failure::is_the_files_fault, record::Place, volume::List, watchdog::Access};

const MAX_UNSAVED: usize = 1 << 16;

/// The places of ended entries that are not yet in their volumes' lists.
#[derive(Default)]
pub(super) struct Tombstones(Vec<Place>);

impl Tombstones {
    pub fn add(&mut self, context: &Context, place: Place) -> Result<()> {
        self.0.push(place);
        if self.0.len() >= MAX_UNSAVED { self.save(context) } else { Ok(()) }
    }

    pub fn save(&mut self, context: &Context) -> Result<()> {
        let mut by_volume: BTreeMap<u64, Vec<u64>> = BTreeMap::new();
        for place in self.0.drain(..) {
            by_volume.entry(place.volume).or_default().push(place.offset);
        }
        for (volume, offsets) in by_volume {
            let _timed = context.watchdog.time(Access::Write);
            // A stray has an account too, as a rebuild would take it in.
            let Some(account) = context.index.account(volume)? else { continue };
            match context.volumes.extend_list(account.name, List::Ended, &offsets) {
                // That volume has to go too, and must not hold this one up.
                Err(error) if is_the_files_fault(&error) => {
                    context
                        .index
                        .transact(|index| index.change_account(volume, |account| account.has_bad_bytes = true))?;
                }
                other => other?,
            }
        }
        Ok(())
    }
}
