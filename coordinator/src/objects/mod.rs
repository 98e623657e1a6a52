//! What clients ask of the leader.

mod buckets;
mod commit;
mod listing;
mod parts;
mod quorum;
mod reading;
mod uploads;

use regrow_proto::limits::MAX_PAGE;
pub(crate) use uploads::leave_open;

/// The size of a page that was asked for as `limit`, where 0 means the most.
fn page_len(limit: u32) -> usize {
    if limit == 0 { MAX_PAGE } else { MAX_PAGE.min(limit as usize) }
}

/// Cuts a page that was read one entry too long, and says whether that entry was there.
fn cut<T>(page: &mut Vec<T>, len: usize) -> bool {
    let more = page.len() > len;
    page.truncate(len);
    more
}
