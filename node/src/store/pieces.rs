//! The pieces of shard bodies in sled, each written to disk only once.
//!
//! sled rewrites a whole page when it splits it, and after ten changes. Appended in the plain way,
//! each piece is written several times, and the dead copies waste most of a byte per byte. So keys
//! go in well ahead with empty values, and pages split while they are tiny. A split leaves a page
//! with nine keys, and filling those is one change short of a rewrite.

use std::ops::Range;

use parking_lot::Mutex;

/// Empty keys beyond those in use: enough that the page that is still growing has none of those.
const AHEAD: u64 = 32;

/// sled evicts from each of its 256 cache shards only at every 64th access to that shard, whatever
/// its capacity. A page that is read once would so stay with 63 others, and random reads would fill
/// gigabytes. Touching each page this often leaves about two to a shard.
const TOUCHES: usize = 32;
const PAGE_KEYS: u64 = 9;

pub(super) struct Pieces {
    /// A piece's number, big-endian, to its bytes.
    tree: sled::Tree,
    /// The keys that are there, empty, and not yet given out; or why the end of the tree cannot be read.
    spare: Mutex<sled::Result<Range<u64>>>,
}

impl Pieces {
    pub fn open(db: &sled::Db) -> sled::Result<Self> {
        let tree = db.open_tree("pieces")?;
        Ok(Self { spare: Mutex::new(next_number(&tree).map(|next| next..next)), tree })
    }

    pub fn tree(&self) -> sled::Tree {
        self.tree.clone()
    }

    /// Gives out `count` consecutive numbers, and returns the first.
    pub fn reserve(&self, count: usize) -> sled::Result<u64> {
        let mut spare = self.spare.lock();
        let spare = spare.as_mut().map_err(|error| error.clone())?;
        let first = spare.start;
        while spare.end < first + count as u64 + AHEAD {
            self.tree.insert(spare.end.to_be_bytes(), &[])?;
            spare.end += 1;
        }
        spare.start += count as u64;
        Ok(first)
    }

    pub fn fill<'a>(&self, first: u64, pieces: impl Iterator<Item = &'a [u8]>) -> sled::Result<()> {
        (first..).zip(pieces).try_for_each(|(number, piece)| self.tree.insert(number.to_be_bytes(), piece).map(drop))
    }

    /// Pieces on a page that sled cannot read cannot be removed either. Leaving them costs only space.
    pub fn remove(&self, numbers: Range<u64>) -> sled::Result<()> {
        // sled merges a page that has few keys left into the one before, and rewrites both. So the
        // values go first, and then the keys from the last, which leaves those merges nothing to copy.
        let emptied = numbers.clone().try_for_each(|number| self.tree.insert(number.to_be_bytes(), &[]).map(drop));
        let remove = |number: u64| self.tree.remove(number.to_be_bytes()).map(drop);
        match emptied.and_then(|()| numbers.rev().try_for_each(remove)) {
            Err(error @ sled::Error::Corruption { .. }) => {
                tracing::warn!(%error, "a damaged page of the store cannot be freed");
                Ok(())
            }
            other => other,
        }
    }
}

/// Reads a piece; `follows` says that the reader has just had the one before.
pub(super) fn read(tree: &sled::Tree, number: u64, follows: bool) -> sled::Result<Option<sled::IVec>> {
    if !follows || number.is_multiple_of(PAGE_KEYS) {
        (0..TOUCHES).try_for_each(|_| tree.contains_key(number.to_be_bytes()).map(drop))?;
    }
    tree.get(number.to_be_bytes())
}

/// The last key, which is a spare one. The spare ones before it are removed; it stays, so that no
/// number is ever given out twice.
fn next_number(tree: &sled::Tree) -> sled::Result<u64> {
    let Some((last, _)) = tree.last()? else { return Ok(0) };
    while let Some((key, _)) = tree.get_lt(&last)?.filter(|(_, piece)| piece.is_empty()) {
        tree.remove(key)?;
    }
    let number = last.as_ref().try_into().map_err(std::io::Error::other)?;
    Ok(u64::from_be_bytes(number))
}
