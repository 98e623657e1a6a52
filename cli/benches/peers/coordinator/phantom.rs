//! Nodes that only remember which shards they have, so that one machine can stand for a large cluster.

use std::{
    collections::BTreeMap,
    ops::Bound::{Excluded, Unbounded},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures::stream::BoxStream;
use regrow_proto::{
    id::{StripeId, UploadId},
    limits::MAX_PAGE,
    v1::{self, Empty, membership_client::MembershipClient, node_server},
};
use tokio::{net::TcpListener, sync::Notify, time::timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Channel, Server, server::TcpIncoming},
};

pub const DIGEST: [u8; 16] = [7; 16];
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const FREE_BYTES: u64 = 1 << 44;

type Answer<T> = Result<Response<T>, Status>;

#[derive(Default)]
pub struct State {
    /// The index of its shard of each stripe.
    pub shards: BTreeMap<StripeId, u32>,
    pub is_running: bool,
    /// When it first got an order to rebuild, since this was last taken.
    pub first_order: Option<Instant>,
    beat: v1::HeartbeatRequest,
    bucket_pages: BTreeMap<u32, v1::BucketPage>,
    heartbeat_wanted: Arc<Notify>,
}

#[derive(Clone)]
struct Service(Arc<Mutex<State>>);

pub struct Phantom {
    service: Service,
    _tasks: [AbortOnDropHandle<()>; 2],
}

impl Phantom {
    pub async fn start(id: u64, host: &str, coordinator: Channel) -> Self {
        let listener = TcpListener::bind((host, 0)).await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let beat = v1::HeartbeatRequest {
            node: id,
            name: format!("phantom{id}"),
            peer_url: url.clone(),
            client_url: url,
            process: 1,
            incarnation: 1,
            free_bytes: FREE_BYTES,
            log_end: Some(v1::LogPlace::default()),
            // Its restarts are not to add up to a crash loop.
            serving_ms: u64::from(u32::MAX),
            ..Default::default()
        };
        let service = Service(Arc::new(Mutex::new(State { beat, is_running: true, ..State::default() })));
        let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
        let serving = Server::builder().serve_with_incoming(node_server::NodeServer::new(service.clone()), incoming);
        let tasks = [tokio::spawn(async { serving.await.unwrap() }), tokio::spawn(service.clone().beat(coordinator))];
        Self { service, _tasks: tasks.map(AbortOnDropHandle::new) }
    }

    pub fn with<T>(&self, look: impl FnOnce(&mut State) -> T) -> T {
        self.service.with(look)
    }

    /// Goes on as a new process, which finds the store as it was.
    pub fn start_again(&self) {
        self.with(|state| {
            let beat = &mut state.beat;
            beat.resumed = Some(v1::Resumption { previous_process: beat.process, log_end: beat.log_end });
            beat.process += 1;
            beat.incarnation = beat.process;
            state.is_running = true;
        });
    }
}

impl Service {
    fn with<T>(&self, look: impl FnOnce(&mut State) -> T) -> T {
        look(&mut self.0.lock().unwrap())
    }

    fn answer<T>(&self, serve: impl FnOnce(&mut State) -> T) -> Answer<T> {
        self.with(
            |state| {
                if state.is_running { Ok(Response::new(serve(state))) } else { Err(Status::unavailable("stopped")) }
            },
        )
    }

    async fn beat(self, coordinator: Channel) {
        let wanted = self.with(|state| state.heartbeat_wanted.clone());
        let mut coordinator = MembershipClient::new(coordinator);
        loop {
            if let Some(beat) = self.with(|state| state.is_running.then(|| state.beat.clone()))
                && let Ok(answer) = coordinator.heartbeat(beat).await
            {
                self.with(|state| state.beat.cluster = answer.into_inner().cluster);
            }
            let _or_it_is_due = timeout(HEARTBEAT_INTERVAL, wanted.notified()).await;
        }
    }
}

fn holding((stripe, &index): (&StripeId, &u32)) -> v1::Holding {
    v1::Holding {
        stripe: stripe.to_vec(),
        index,
        digest: DIGEST.into(),
        serial: 1,
        labelled: true,
        ..Default::default()
    }
}

fn has_no_bytes<T>() -> Answer<T> {
    Err(Status::unimplemented("a phantom has no bytes"))
}

#[tonic::async_trait]
impl node_server::Node for Service {
    type ReadShardStream = BoxStream<'static, Result<v1::Frame, Status>>;
    type HelperProductsStream = BoxStream<'static, Result<v1::ProductFrame, Status>>;

    async fn rebuild(&self, request: Request<v1::RebuildRequest>) -> Answer<v1::RebuildResponse> {
        self.answer(|state| {
            state.first_order.get_or_insert_with(Instant::now);
            let store = |order: v1::Order| {
                let index = order.targets[0].index;
                state.shards.insert(StripeId::parse(&order.stripe.unwrap().id).unwrap(), index);
                v1::Outcome { stored: vec![index], digest: DIGEST.into(), ..Default::default() }
            };
            v1::RebuildResponse { outcomes: request.into_inner().orders.into_iter().map(store).collect() }
        })
    }

    async fn probe(&self, request: Request<v1::ProbeRequest>) -> Answer<v1::Holdings> {
        let stripes = request.get_ref().stripes.iter().map(|id| StripeId::parse(id).unwrap());
        self.answer(|state| {
            let holdings = stripes.filter_map(|id| state.shards.get_key_value(&id)).map(holding).collect();
            v1::Holdings { holdings, ..Default::default() }
        })
    }

    async fn inventory(&self, request: Request<v1::InventoryRequest>) -> Answer<v1::Holdings> {
        let start = StripeId::parse(&request.get_ref().after_stripe).map_or(Unbounded, Excluded);
        self.answer(|state| {
            let holdings: Vec<_> = state.shards.range((start, Unbounded)).take(MAX_PAGE).map(holding).collect();
            v1::Holdings { more: holdings.len() == MAX_PAGE, holdings, ..Default::default() }
        })
    }

    async fn put_labels(&self, _: Request<v1::PutLabelsRequest>) -> Answer<Empty> {
        self.answer(|_| Empty {})
    }

    async fn ping(&self, request: Request<v1::PingRequest>) -> Answer<v1::PingResponse> {
        let failures = vec![String::new(); request.get_ref().peers.len()];
        if request.get_ref().wants_heartbeat {
            self.with(|state| state.heartbeat_wanted.notify_one());
        }
        self.answer(|state| v1::PingResponse { process: state.beat.process, failures })
    }

    async fn put_bucket_pages(&self, request: Request<v1::PutBucketPagesRequest>) -> Answer<v1::BucketPages> {
        self.answer(|state| {
            state.bucket_pages.extend(request.into_inner().pages.into_iter().map(|page| (page.number, page)));
            state.beat.buckets_hash = state.bucket_pages.values().fold(0, |hash, page| hash ^ page.hash);
            v1::BucketPages { pages: state.bucket_pages.values().cloned().collect() }
        })
    }

    async fn get_bucket_page(&self, _: Request<v1::GetBucketPageRequest>) -> Answer<v1::BucketPage> {
        has_no_bytes()
    }

    async fn discard(&self, request: Request<v1::DiscardRequest>) -> Answer<Empty> {
        let v1::DiscardRequest { uploads, stubbed_uploads, .. } = request.into_inner();
        self.answer(|state| {
            for upload in uploads.iter().chain(&stubbed_uploads).map(|id| UploadId::parse(id).unwrap()) {
                state
                    .shards
                    .extract_if(upload.stripe(0, 0)..=upload.last_possible_stripe(), |_, _| true)
                    .for_each(drop);
            }
            Empty {}
        })
    }

    async fn scrub(&self, _: Request<v1::NodeScrubRequest>) -> Answer<v1::ScrubProgress> {
        self.answer(|_| v1::ScrubProgress::default())
    }

    async fn write_shard(&self, _: Request<Streaming<v1::WriteShardRequest>>) -> Answer<Empty> {
        has_no_bytes()
    }

    async fn restore_shard(&self, _: Request<Streaming<v1::WriteShardRequest>>) -> Answer<Empty> {
        has_no_bytes()
    }

    async fn read_shard(&self, _: Request<v1::ReadShardRequest>) -> Answer<Self::ReadShardStream> {
        has_no_bytes()
    }

    async fn write_shards(&self, _: Request<v1::WriteShardsRequest>) -> Answer<v1::BatchResponse> {
        has_no_bytes()
    }

    async fn read_shards(&self, _: Request<v1::ReadShardsRequest>) -> Answer<v1::BatchResponse> {
        has_no_bytes()
    }

    async fn helper_products(&self, _: Request<v1::HelperProductsRequest>) -> Answer<Self::HelperProductsStream> {
        has_no_bytes()
    }
}
