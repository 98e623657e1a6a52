//! Each part of the leader, built from the rows below it and with none above.

use std::{sync::Arc, time::Duration};

use regrow_catalog::backend::CatalogService;
use regrow_proto::{
    codes,
    id::{NodeId, StripeId, UploadId},
    v1,
};
use tokio::time::sleep;

use super::{
    Dice,
    network::Network,
    nodes::digest,
    world::{BUCKET, policy},
};
use crate::{
    agenda::{Agenda, RepairRequest, SlowNodes, SurveyReason},
    buckets::Buckets,
    catalog::records::State,
    error::Error,
    keyring::Keyring,
    labeller::Labeller,
    repairer::Repairer,
    roster::Roster,
    surveyor::{self, Surveyor},
    term::{Clock, Environment, Inheritance, Progress, Term},
    uploads::{Collection, Uploads},
};

const NODES: u64 = 6;

async fn open_term(network: &Network) -> (Arc<Term>, Inheritance) {
    let clock = Clock::starting_at(1_000_000_000);
    let environment = Environment {
        policy: policy(codes::from_profile(&Default::default()).unwrap()),
        fleet: Arc::new(network.clone()),
        wall_clock: Arc::new(move || clock.now_ms()),
        seed: 0,
        witnessed: None,
    };
    Term::open(network.disk.try_lead().await.unwrap(), environment).await.unwrap()
}

/// The rows up to the roster, with a bucket, and nodes that have each sent one heartbeat.
struct Context {
    network: Network,
    term: Arc<Term>,
    agenda: Arc<Agenda>,
    buckets: Arc<Buckets>,
    keyring: Arc<Keyring>,
    roster: Arc<Roster>,
    inheritance: Inheritance,
}

impl Context {
    async fn new() -> Self {
        let network = Network::new(&Dice::new(0));
        let (term, inheritance) = open_term(&network).await;
        let agenda = Arc::new(Agenda::new(Arc::new(|| 0)));
        let buckets = Arc::new(Buckets::load(term.clone()).await.unwrap());
        buckets.create(BUCKET.into(), &term.policy().default_profile).await.unwrap();
        let roster = Arc::new(Roster::load(term.clone(), agenda.clone(), buckets.clone(), &inheritance).await.unwrap());
        term.begin();
        for _ in 0..NODES {
            let id = network.add_node(String::new(), None);
            let beat = network.nodes.lock()[&id].heartbeat().unwrap();
            roster.take_heartbeat(&beat).await.unwrap();
        }
        let keyring = Arc::new(Keyring::load(term.clone()).await.unwrap());
        Self { network, term, agenda, buckets, keyring, roster, inheritance }
    }

    fn labeller(&self) -> Arc<Labeller> {
        let Self { term, agenda, buckets, keyring, roster, .. } = self;
        Arc::new(Labeller::new(term.clone(), agenda.clone(), buckets.clone(), keyring.clone(), roster.clone()))
    }

    fn uploads(&self) -> Arc<Uploads> {
        let Self { term, agenda, buckets, roster, .. } = self;
        Arc::new(Uploads::new(term.clone(), agenda.clone(), buckets.clone(), roster.clone(), self.labeller()))
    }

    /// Puts an object of one stripe, with shard 0 on node 1, shard 1 on node 2, and so on.
    async fn put(&self, uploads: &Uploads, key: &str) -> StripeId {
        let begin = v1::BeginRequest { bucket: BUCKET.into(), key: key.into(), ..Default::default() };
        let ticket = uploads.begin(begin).await.unwrap();
        let id = UploadId::parse(&ticket.upload).unwrap().stripe(0, 0);
        let digests = (0..NODES as u32).map(|index| digest(id, index)).collect();
        let stripe = v1::Stripe { data_len: 1, nodes: (1..=NODES).collect(), digests, ..Default::default() };
        for (index, node) in (0..).zip(self.network.nodes.lock().values_mut()) {
            node.store(&stripe.info(id.upload, &ticket.code), index);
        }
        let record = v1::RecordRequest { upload: ticket.upload, stripes: vec![stripe], ..Default::default() };
        let content = v1::Content { size: 1, md5: vec![0; 16], blake3: vec![0; 32], ..Default::default() };
        uploads
            .commit(v1::CommitRequest { record: Some(record), content: Some(content), condition: None })
            .await
            .unwrap();
        id
    }

    fn lose_shards_of(&self, node: u64) {
        self.network.nodes.lock().get_mut(&node).unwrap().shards.clear();
    }

    /// Lets the parts that run work until they have nothing left to do. No node turns suspect
    /// meanwhile, as nothing runs the roster's clock.
    async fn settle(&self) {
        sleep(self.term.policy().suspect_after).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_term_hands_its_progress_to_the_next_whose_stamps_are_later() {
    let network = Network::new(&Dice::new(0));
    let (first, _) = open_term(&network).await;
    let position = first.new_upload_id();
    first.save(Progress { absences: Vec::new(), survey_position: position }).await.unwrap();
    first.end();
    first.finished().await;

    let (second, Inheritance { progress, .. }) = open_term(&network).await;
    assert_eq!(progress.survey_position, position);
    assert!(second.next_stamp() > first.next_stamp());
    assert_eq!(second.cluster_id(), first.cluster_id());
}

#[tokio::test(start_paused = true)]
async fn the_time_that_loading_takes_counts_neither_as_a_terms_age_nor_as_grace_time() {
    let (term, _) = open_term(&Network::new(&Dice::new(0))).await;
    let reading_ms = term.stopwatch().read();
    sleep(Duration::from_secs(30)).await;
    term.begin();
    sleep(Duration::from_millis(200)).await;
    assert_eq!(term.age(), Duration::from_millis(200));
    assert_eq!(term.stopwatch().since(reading_ms), 200);
}

#[test]
fn the_agenda_merges_the_requests_for_a_survey() {
    let agenda = Agenda::new(Arc::new(|| 0));
    let surveys = agenda.surveys();
    assert!(surveys.census().wanted().is_none());
    surveys.ask(SurveyReason::CountsOutdated);
    surveys.ask(SurveyReason::RedundancyChanged);
    assert!(surveys.audit().wanted().is_none());
    let wanted = surveys.census().begin_survey();
    assert!(wanted.urgent && wanted.wakes_backlog && wanted.decides_health);
    assert!(surveys.census().wanted().is_none());

    assert_eq!(surveys.slow_nodes(), SlowNodes::Await);
    surveys.ask(SurveyReason::BacklogHasRoom);
    assert!(!surveys.audit().begin_survey().decides_health);
    assert_eq!(surveys.slow_nodes(), SlowNodes::Skip, "the audit under way is urgent");
}

#[tokio::test(start_paused = true)]
async fn buckets_are_stored_and_count_their_changes() {
    let (term, _) = open_term(&Network::new(&Dice::new(0))).await;
    let buckets = Buckets::load(term.clone()).await.unwrap();
    for name in ["kept", "deleted"] {
        buckets.create(name.into(), &term.policy().default_profile).await.unwrap();
    }
    buckets.delete("deleted").await.unwrap();
    assert!(matches!(buckets.create("kept".into(), &term.policy().default_profile).await, Err(Error::BucketExists(_))));
    assert_eq!(buckets.changes(), 3);

    let loaded = Buckets::load(term).await.unwrap();
    assert_eq!(loaded.pin().await.iter().map(|bucket| &*bucket.name).collect::<Vec<_>>(), ["kept"]);
}

#[tokio::test(start_paused = true)]
async fn the_roster_puts_a_reported_shard_on_the_agenda() {
    let context = Context::new().await;
    let stripe = context.term.new_upload_id().stripe(0, 0);
    let mut beat = context.network.nodes.lock()[&1].heartbeat().unwrap();
    beat.suspicions = vec![v1::Suspicion { stripe: stripe.to_vec(), damaged: true, ..Default::default() }];
    context.roster.take_heartbeat(&beat).await.unwrap();

    assert_eq!(context.agenda.repairs().doubts(stripe).unchecked.also_ask, [NodeId(1)]);
    assert!(context.agenda.events().last().unwrap().text.contains("damaged"));
}

#[tokio::test(start_paused = true)]
async fn the_labeller_sends_the_list_of_buckets_as_it_is_now() {
    let context = Context::new().await;
    let labeller = context.labeller();
    let pages = labeller.bucket_pages();
    let has_a_bucket = async || pages.on_node(NodeId(1)).await.unwrap().iter().any(|page| page.hash != 0);
    pages.spread_change().await;
    assert!(has_a_bucket().await);

    context.buckets.delete(BUCKET).await.unwrap();
    pages.spread_change().await;
    assert!(!has_a_bucket().await);
}

#[tokio::test(start_paused = true)]
async fn uploads_collect_a_replaced_version_only_after_the_grace_time() {
    let context = Context::new().await;
    let uploads = context.uploads();
    let replaced = context.put(&uploads, "key").await.upload;
    let current = context.put(&uploads, "key").await.upload;
    assert!(matches!(uploads.collect(replaced).await, Ok(Collection::Postponed { .. })));

    for _ in 0..=context.term.policy().grace.as_secs() {
        sleep(Duration::from_secs(1)).await;
        context.term.stopwatch().tick();
    }
    assert!(matches!(uploads.collect(current).await, Ok(Collection::NotGarbage)));
    assert!(matches!(uploads.collect(replaced).await, Ok(Collection::Done(_))));
    assert_eq!(uploads.lock(replaced).await.unwrap().record.state(), State::Collected);
}

#[tokio::test(start_paused = true)]
async fn the_surveyor_finds_a_missing_shard_without_a_repairer() {
    let context = Context::new().await;
    let uploads = context.uploads();
    let stripe = context.put(&uploads, "key").await;
    context.lose_shards_of(3);
    let Context { term, agenda, roster, .. } = &context;
    let parts = surveyor::Context {
        buckets: context.buckets.clone(),
        term: term.clone(),
        agenda: agenda.clone(),
        roster: roster.clone(),
        uploads,
    };
    let surveyor = Surveyor::new(parts, &context.inheritance);
    surveyor.start(&context.inheritance);
    context.settle().await;

    assert_eq!(surveyor.findings().tally.recorded_shards[&NodeId(3)], 1);
    assert_eq!(agenda.repairs().doubts(stripe).unchecked.margin, Some(1));
}

#[tokio::test(start_paused = true)]
async fn the_repairer_rebuilds_a_missing_shard_without_a_surveyor() {
    let context = Context::new().await;
    let uploads = context.uploads();
    let stripe = context.put(&uploads, "key").await;
    context.lose_shards_of(3);
    let Context { term, agenda, roster, .. } = &context;
    let repairer = Arc::new(Repairer::new(term.clone(), agenda.clone(), roster.clone(), context.labeller(), uploads));
    repairer.note_handover_stored();
    repairer.start();
    agenda.repairs().add(stripe, RepairRequest::missed_by(NodeId(3)));
    context.settle().await;

    assert_eq!(repairer.totals().shards_rebuilt, 1);
    assert!(context.network.nodes.lock()[&3].has_shard_of(stripe.upload));
}
