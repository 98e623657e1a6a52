//! Checking the older uploads that the last term changed in its last seconds.

use regrow_proto::{
    id::{NodeId, StripeId, UploadId},
    v1::Mark,
};

use super::Context;
use crate::{
    agenda::RepairRequest,
    catalog::{
        keys::{self, Indexed},
        records::{JournalRecord, State},
    },
    decide::deletions::Debt,
    error::{Error, Result},
};

/// Has repair look at each stripe in the journal of earlier terms, and has their deletions sent again.
pub(super) async fn follow_up(context: &Context) -> Result<()> {
    let this_term = keys::journal(Mark { term: context.term.number(), revision: 0 });
    let mut journal = context.catalog().scan(keys::JOURNAL.to_vec()..this_term);
    while let Some(JournalRecord { keys }) = journal.next().await? {
        for changed in keys.iter().filter_map(|key| Indexed::parse(key)) {
            let followed = match changed {
                Indexed::Upload(id) => follow_up_upload(context, id).await,
                Indexed::Stripe(id) => follow_up_stripe(context, id).await,
            };
            match followed {
                // An audit counts such records.
                Err(Error::Unreadable(_)) => {}
                other => other?,
            }
        }
    }
    Ok(())
}

/// Its label may not have reached its nodes.
async fn follow_up_upload(context: &Context, id: UploadId) -> Result<()> {
    let Some(upload) = context.catalog().upload(id).await? else { return Ok(()) };
    let Some(first_stripe) = upload.first_stripe(id) else { return Ok(()) };
    let Some(stamp) = upload.retired.filter(|_| upload.state().is_garbage()) else {
        return if upload.state() == State::Committed { follow_up_stripe(context, first_stripe).await } else { Ok(()) };
    };
    let holders: Vec<NodeId> = match context.catalog().stripe(first_stripe).await? {
        Some(stripe) => stripe.holders().collect(),
        None => context.roster.view().members().map(|member| member.id()).collect(),
    };
    let mut deletions = context.roster.deletions();
    holders.into_iter().for_each(|node| deletions.owe_unless_caught_up(node, Debt { upload: id, stamp }));
    Ok(())
}

async fn follow_up_stripe(context: &Context, id: StripeId) -> Result<()> {
    let Some(stripe) = context.catalog().stripe(id).await? else { return Ok(()) };
    let view = context.roster.view();
    stripe.holders().filter(|&node| !view.is_up(node)).for_each(|node| context.roster.ask_when_back(node, id));
    context.agenda.repairs().add(id, RepairRequest { probe: true, deficient: true, ..RepairRequest::default() });
    Ok(())
}
