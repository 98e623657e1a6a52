//! What a recovery has left for the operator to do.

use crate::surveyor::Findings;

pub(in crate::admin) fn notices(findings: &Findings) -> Vec<String> {
    let Findings { report, tally, .. } = findings;
    let mut notices = Vec::new();
    if report.undecided.count > 0 {
        notices.push(format!(
            "undecided objects, which may have been deleted: {}, such as {}. Their shards are kept, and not repaired. \
             See `regrow undecided list`, and then publish or discard them",
            report.undecided.count,
            report.undecided.names.join(", ")
        ));
    }
    if report.incomplete.count > 0 {
        notices.push(format!(
            "incomplete objects, of which a recovery has found too few shards: {}, such as {}. Start the nodes that are \
             away and run `regrow recover`, or give the objects up with `regrow undecided discard --incomplete`",
            report.incomplete.count,
            report.incomplete.names.join(", ")
        ));
    }
    if report.deleted_objects > 0 {
        notices.push(format!(
            "objects that a node knows to be deleted and the catalog does not: {}. `regrow recover` removes them",
            report.deleted_objects
        ));
    }
    if !tally.unreadable_uploads.is_empty() {
        notices.push(format!(
            "open uploads that have too few shards to be completed: {}. Bring back a node that is down, or abort them",
            tally.unreadable_uploads.join(", ")
        ));
    }
    notices
}
