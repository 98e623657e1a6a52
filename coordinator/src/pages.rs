//! Cutting listings into pages.

use regrow_proto::limits::MAX_PAGE;

/// The size of a page that was asked for as `limit`, where 0 means the most.
pub(crate) fn len(limit: u32) -> usize {
    if limit == 0 { MAX_PAGE } else { MAX_PAGE.min(limit as usize) }
}

/// Cuts a page that was read one entry too long, and says whether that entry was there.
pub(crate) fn cut<T>(page: &mut Vec<T>, len: usize) -> bool {
    let more = page.len() > len;
    page.truncate(len);
    more
}
