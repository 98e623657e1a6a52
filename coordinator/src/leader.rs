//! Starting a term's parts, and ending them. docs/architecture.md has a map of them.

use std::sync::Arc;

use prost::Message;
use regrow_catalog::backend::Lead;
use regrow_proto::{
    id::Attempt,
    v1::{HeartbeatRequest, HeartbeatResponse, StoreState},
};
use tonic::Status;

use crate::{
    admin::{
        BucketAdmin, CatalogRecovery, CatalogTransfer, CodeChanger, HandoverKeeper, KeyAdmin, NodeAdmin, Parts,
        ProgressSaver, StatusReporter,
    },
    agenda::Agenda,
    buckets::Buckets,
    config::ms,
    error::Result,
    keyring::Keyring,
    labeller::Labeller,
    repairer::Repairer,
    roster::Roster,
    surveyor::{Context, Surveyor},
    term::{Environment, Term, Witnessed, receipts::Answer},
    uploads::Uploads,
};

pub(crate) struct Leader {
    term: Arc<Term>,
    buckets: Arc<Buckets>,
    keyring: Arc<Keyring>,
    roster: Arc<Roster>,
    labeller: Arc<Labeller>,
    uploads: Arc<Uploads>,
    repairer: Arc<Repairer>,
    progress_saver: Arc<ProgressSaver>,
    handover_keeper: Arc<HandoverKeeper>,
    status_reporter: Arc<StatusReporter>,
    catalog_transfer: Arc<CatalogTransfer>,
    catalog_recovery: Arc<CatalogRecovery>,
    code_changer: Arc<CodeChanger>,
    node_admin: Arc<NodeAdmin>,
    bucket_admin: Arc<BucketAdmin>,
    key_admin: Arc<KeyAdmin>,
}

impl Leader {
    /// Opens a new term on the catalog, and starts its background work.
    pub async fn start(lead: Lead, environment: Environment) -> Result<Arc<Self>> {
        let end_on_failure = lead.ended.clone().drop_guard();
        let agenda = Arc::new(Agenda::new(environment.wall_clock.clone()));
        let (term, inheritance) = Term::open(lead, environment).await?;
        let buckets = Arc::new(Buckets::load(term.clone()).await?);
        let keyring = Arc::new(Keyring::load(term.clone()).await?);
        let roster = Arc::new(Roster::load(term.clone(), agenda.clone(), buckets.clone(), &inheritance).await?);
        let labeller =
            Arc::new(Labeller::new(term.clone(), agenda.clone(), buckets.clone(), keyring.clone(), roster.clone()));
        let uploads =
            Arc::new(Uploads::new(term.clone(), agenda.clone(), buckets.clone(), roster.clone(), labeller.clone()));
        let context = Context {
            term: term.clone(),
            agenda: agenda.clone(),
            buckets: buckets.clone(),
            roster: roster.clone(),
            uploads: uploads.clone(),
        };
        let surveyor = Arc::new(Surveyor::new(context, &inheritance));
        let repairer =
            Arc::new(Repairer::new(term.clone(), agenda.clone(), roster.clone(), labeller.clone(), uploads.clone()));
        let parts = Parts {
            term: term.clone(),
            agenda,
            buckets: buckets.clone(),
            keyring: keyring.clone(),
            roster: roster.clone(),
            labeller: labeller.clone(),
            uploads: uploads.clone(),
            surveyor: surveyor.clone(),
            repairer: repairer.clone(),
        };
        let progress_saver = Arc::new(ProgressSaver::new(&parts));
        let handover_keeper = Arc::new(HandoverKeeper::new(&parts, inheritance.handover.clone()));
        let status_reporter = Arc::new(StatusReporter::new(&parts, progress_saver.clone()));
        let catalog_transfer = Arc::new(CatalogTransfer::new(&parts, progress_saver.clone()));
        let catalog_recovery = Arc::new(CatalogRecovery::new(&parts, progress_saver.clone(), catalog_transfer.clone()));
        let code_changer = Arc::new(CodeChanger::new(&parts));
        let node_admin = Arc::new(NodeAdmin::new(&parts, status_reporter.clone(), catalog_recovery.clone()));
        let bucket_admin = Arc::new(BucketAdmin::new(&parts));
        let key_admin = Arc::new(KeyAdmin::new(&parts));

        term.begin();
        term.start_sweeping_receipts();
        roster.start();
        progress_saver.start();
        handover_keeper.start();
        surveyor.start(&inheritance);
        repairer.start();
        end_on_failure.disarm();
        Ok(Arc::new(Self {
            term,
            buckets,
            keyring,
            roster,
            labeller,
            uploads,
            repairer,
            progress_saver,
            handover_keeper,
            status_reporter,
            catalog_transfer,
            catalog_recovery,
            code_changer,
            node_admin,
            bucket_admin,
            key_admin,
        }))
    }

    pub fn term(&self) -> &Term {
        &self.term
    }

    pub fn buckets(&self) -> &Buckets {
        &self.buckets
    }

    pub fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn uploads(&self) -> &Uploads {
        &self.uploads
    }

    pub fn repairer(&self) -> &Repairer {
        &self.repairer
    }

    pub fn status_reporter(&self) -> &StatusReporter {
        &self.status_reporter
    }

    pub fn catalog_transfer(&self) -> &CatalogTransfer {
        &self.catalog_transfer
    }

    pub fn catalog_recovery(&self) -> &CatalogRecovery {
        &self.catalog_recovery
    }

    pub fn code_changer(&self) -> &CodeChanger {
        &self.code_changer
    }

    pub fn node_admin(&self) -> &NodeAdmin {
        &self.node_admin
    }

    pub fn bucket_admin(&self) -> &BucketAdmin {
        &self.bucket_admin
    }

    pub fn key_admin(&self) -> &KeyAdmin {
        &self.key_admin
    }

    /// Stores all that the next term can take over, as this one is about to end.
    pub async fn save_progress(&self) -> Result<()> {
        tokio::try_join!(self.progress_saver.save_progress(), self.handover_keeper.save()).map(drop)
    }

    /// How far the catalog has got. An untrusted one gives no mark, so that the evidence against it is kept.
    pub fn witness(&self) -> Option<Witnessed> {
        let is_trusted = self.roster.check_trusted().is_ok();
        is_trusted.then(|| Witnessed { cluster: self.term.cluster_id(), mark: self.term.catalog().mark() })
    }

    /// Makes a change, unless another attempt at the same call has. Either way it returns that one answer.
    pub async fn execute_once<T: Message + Default + 'static>(
        &self,
        method: &str,
        attempt: Option<Attempt>,
        change: impl Future<Output = Result<T>>,
    ) -> Result<T, Status> {
        let Some(attempt) = attempt else { return Ok(change.await?) };
        match self.term.execute_once(method, attempt, change).await? {
            Answer::Executed(answer) => Ok(answer),
            Answer::Replayed { answer, upload } => {
                match upload {
                    Some(upload) => self.uploads.label_again(upload).await?,
                    None => self.labeller.bucket_pages().spread_change().await,
                }
                Ok(answer)
            }
        }
    }

    /// Hands a heartbeat to the parts that it concerns, and gathers their answers.
    pub async fn heartbeat(&self, beat: HeartbeatRequest) -> Result<HeartbeatResponse> {
        let node = self.roster.take_heartbeat(&beat).await?;
        if let Some(node) = node {
            self.handover_keeper.write_ahead(node, &beat).await?;
        }
        let to_any_node = HeartbeatResponse {
            cluster: self.term.cluster_id(),
            interval_ms: ms(self.term.policy().heartbeat_interval()) as u32,
            ..Default::default()
        };
        let Some(node) = node.filter(|_| beat.store() == StoreState::Open) else { return Ok(to_any_node) };
        let deletion_marks = self.roster.exchange_deletion_marks(node, beat.deletion_marks.as_ref());
        if self.roster.view().is_up(node) {
            self.labeller.bucket_pages().compare(node, beat.buckets_hash);
            self.labeller.catch_up(node);
        }
        let mark = self.witness().map(|witnessed| witnessed.mark);
        let has_strays = beat.upkeep.is_some_and(|upkeep| upkeep.strays > 0);
        Ok(HeartbeatResponse {
            mark,
            may_free_strays: has_strays && self.status_reporter.is_whole_without_strays_of(node),
            deletion_marks,
            draining: self.roster.view().is_draining(node),
            ..to_any_node
        })
    }
}
