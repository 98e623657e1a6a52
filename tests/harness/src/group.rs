//! A cluster whose coordinators replicate the embedded catalog.

use std::{
    net::TcpListener,
    ops::{Deref, DerefMut},
    time::Duration,
};

use futures::future::join_all;
use regrow_client::{
    Client,
    reports::{CatalogStatus, ClusterStatus},
};
use regrow_proto::v1::{Empty, admin_client::AdminClient};

use super::{Cluster, Daemon, Setup, links::Links, until};

/// Clients and nodes know this many coordinators from the start. A test may start more, which they have to be told of.
const LISTED: usize = 3;

pub struct Group {
    /// Each has its address and `peers` before it is started.
    pub members: Vec<Daemon>,
    /// Between the members, if the group was made with them.
    pub links: Option<Links>,
    /// Its own `coordinator` is never started.
    cluster: Cluster,
}

/// An address that nothing listens on. Only the cluster's own daemons use its host, so none takes it meanwhile.
pub fn free_address(host: &str) -> String {
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap().to_string()
}

impl Group {
    /// So many members, of which the first three are the `peers`. None is started, and no node is.
    pub fn prepare(setup: Setup, members: usize) -> Self {
        let reserved: Vec<_> = (0..members).map(|_| TcpListener::bind((setup.host.as_str(), 0)).unwrap()).collect();
        let addresses: Vec<_> = reserved.iter().map(|listener| listener.local_addr().unwrap().to_string()).collect();
        let listed = addresses[..members.min(LISTED)].join(",");
        let cluster = setup.without_coordinator(&listed);
        let member = |(number, address): (usize, &String)| {
            let mut member = cluster.setup.daemon("coordinator", cluster.path(&format!("member{number}")));
            member.set("listen", address);
            member.set("peers", &listed);
            member
        };
        Self { members: addresses.iter().enumerate().map(member).collect(), links: None, cluster }
    }

    /// Three members, and three nodes that any object has a shard on.
    pub async fn of_three() -> Self {
        let mut group = Self::prepare(Self::setup(), 3);
        group.start(3).await;
        group
    }

    pub fn setup() -> Setup {
        Setup::new(0).with("default_profile", "rs:n=3,k=2")
    }

    /// Has the members reach each other through links that can be cut. To be called before any starts.
    pub async fn link(&mut self) {
        let links =
            Links::before(&self.setup.host, self.members.iter().map(|member| member.settings["listen"].clone())).await;
        for (member, address) in self.members.iter_mut().zip(&links.addresses) {
            member.set("advertise", address);
            member.set("peers", links.addresses[..links.addresses.len().min(LISTED)].join(","));
        }
        self.links = Some(links);
    }

    /// Starts the first so many members and three nodes, and waits until all is well.
    pub async fn start(&mut self, members: usize) {
        join_all(self.members[..members].iter_mut().map(Daemon::start)).await;
        self.cluster.add_nodes(3, |_, _| ()).await;
        self.until_members(members).await;
    }

    /// The address that the group has for a member, without its scheme.
    pub fn address(&self, number: usize) -> &str {
        let settings = &self.members[number].settings;
        settings.get("advertise").unwrap_or(&settings["listen"])
    }

    /// A client that is given one member's address alone, and tries nothing twice.
    pub fn client_of(&self, number: usize) -> Client {
        let address = &self.members[number].settings["listen"];
        self.setup.client().coordinators([address]).retry_for(Duration::ZERO).build().unwrap()
    }

    pub async fn until_catalog(&self, what: &str, test: impl Fn(&CatalogStatus) -> bool) -> ClusterStatus {
        self.until_status(what, |status| status.catalog.as_ref().is_some_and(&test)).await
    }

    /// Waits until the catalog has so many members, and each has shown since this call that it is up.
    pub async fn until_members(&self, count: usize) -> CatalogStatus {
        let began = std::time::Instant::now();
        let is_whole = |catalog: &CatalogStatus| {
            // A status that is slow to arrive must not seem fresher than it is.
            let is_fresh = |silent_ms: u64| u128::from(2 * silent_ms) < began.elapsed().as_millis();
            catalog.whole
                && catalog.members.len() == count
                && catalog.members.iter().all(|member| is_fresh(member.silent_ms))
        };
        self.until_catalog(&format!("the catalog has {count} members"), is_whole).await.catalog.unwrap()
    }

    /// The number of the member that leads.
    pub async fn leader(&self) -> usize {
        until("a member that runs leads", async || {
            let catalog = self.client.admin().status().await.map_err(|error| error.to_string())?.catalog.unwrap();
            let leader = catalog.members.iter().find(|member| member.role == "leader").ok_or("none does")?;
            let is_it =
                |&number: &usize| leader.address.ends_with(self.address(number)) && self.members[number].is_running();
            (0..self.members.len()).find(is_it).ok_or(format!("{catalog:?}"))
        })
        .await
    }

    /// What a member itself says to a call for the status, in a cluster without tokens.
    pub async fn own_answer(&self, number: usize) -> Result<(), String> {
        let answer = AdminClient::new(self.members[number].channel()).status(Empty {}).await;
        answer.map(drop).map_err(|status| status.message().into())
    }

    /// Waits until a member refuses clients with these words.
    pub async fn until_refuses(&self, number: usize, words: &str) {
        until(&format!("member{number} says {words:?}"), async || match self.own_answer(number).await {
            Err(refusal) if refusal.contains(words) => Ok(()),
            other => Err(format!("{other:?}")),
        })
        .await;
    }

    /// Waits until a member other than this one leads.
    pub async fn until_succeeded(&self, old: usize) {
        let others = || (0..self.members.len()).filter(|&other| other != old && self.members[other].is_running());
        until("another member leads", async || {
            let answers = join_all(others().map(|other| self.own_answer(other))).await;
            answers.iter().any(Result::is_ok).then_some(()).ok_or(format!("{answers:?}"))
        })
        .await;
    }
}

impl Deref for Group {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for Group {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}
