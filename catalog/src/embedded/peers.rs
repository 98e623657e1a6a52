//! The other coordinators: where they are, and what they say of themselves.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use parking_lot::Mutex;
use regrow_proto::{
    id::RequestId,
    refusal::{describe, is_transient},
    v1::{Empty, MemberDescription, MemberSite, replication_client::ReplicationClient},
};
use regrow_transport::connect::{Connector, within};
use tokio::time::Instant;
use tonic::{
    Request, Status,
    transport::{Channel, Uri},
};

use super::raft::MemberId;
use crate::{Caller, Error, Result};

/// Voters and learners together.
pub(super) const MAX_MEMBERS: usize = 16;
/// A member in good standing looks at its peers this often.
pub(super) const SURVEY_EVERY: Duration = Duration::from_secs(3);
/// A peer that leaves a ping of the connection unanswered this long is frozen or cut off.
const PATIENCE: Duration = Duration::from_secs(2);
/// For a coordinator of its own that leads members in servers.
const DEFAULT_LOST_AFTER: Duration = Duration::from_secs(600);
const DESCRIBE_DEADLINE: Duration = Duration::from_millis(700);

pub(super) struct Peers {
    /// From `--peers`, as URLs and in order.
    pub listed: Vec<String>,
    /// Tells this opening of a directory from any other, and from that of a copy.
    pub process: u64,
    advertise: Option<String>,
    listen_url: String,
    connector: Connector,
    /// Absent in a coordinator of its own.
    server: Option<ServerSettings>,
    /// The latest.
    survey: Mutex<Survey>,
    /// The listed address at which this process has answered itself.
    own_listed: Mutex<Option<String>>,
    /// A member that has called this one, and that it may know of in no other way.
    caller: Mutex<Option<String>>,
    /// For surveys.
    channels: Mutex<BTreeMap<String, Channel>>,
}

#[derive(Clone)]
struct ServerSettings {
    lost_after: Duration,
    /// Absent for the server's own calls, which are no member's.
    site: Option<MemberSite>,
    /// Of the group's members, as the leader has last told the server.
    addresses: Arc<Mutex<BTreeMap<MemberId, String>>>,
}

/// What the members at some addresses have answered, apart from this one.
#[derive(Clone, Default)]
pub(super) struct Survey {
    /// With their addresses, of which a server's members share one.
    pub answers: Vec<(String, MemberDescription)>,
    /// With the cause.
    pub silent: BTreeMap<String, String>,
    /// The addresses that are silent to all who have answered, and since when they have said so.
    silent_to_the_others: BTreeMap<String, Instant>,
}

impl Survey {
    pub fn all(&self) -> impl Iterator<Item = (&String, &MemberDescription)> + Clone {
        self.answers.iter().map(|(address, peer)| (address, peer))
    }

    pub fn descriptions(&self) -> impl Iterator<Item = &MemberDescription> + Clone {
        self.answers.iter().map(|(_, peer)| peer)
    }

    /// The first member at an address.
    pub fn at(&self, address: &str) -> Option<&MemberDescription> {
        self.all().find(|(other, _)| *other == address).map(|(_, peer)| peer)
    }

    pub fn of_group(&self, group: u64) -> impl Iterator<Item = (&String, &MemberDescription)> + Clone {
        self.all().filter(move |(_, peer)| group != 0 && peer.group == group)
    }

    pub fn not_foreign_to(&self, group: u64) -> impl Iterator<Item = (&String, &MemberDescription)> + Clone {
        self.all().filter(move |(_, peer)| !is_foreign(peer, group))
    }

    /// Whether the other coordinators cannot reach an address. What they say may be some seconds old, so it counts at
    /// once only if this one cannot either.
    pub fn is_unreachable(&self, address: &String) -> bool {
        let is_confirmed = |since: &Instant| self.silent.contains_key(address) || since.elapsed() > 2 * SURVEY_EVERY;
        self.silent_to_the_others.get(address).is_some_and(is_confirmed)
    }

    fn note_silences(&mut self, last: &Self) {
        let reported = self.descriptions().flat_map(|peer| &peer.silent);
        // The members of one server always reach each other.
        let by_all =
            reported.filter(|&address| self.all().all(|(at, peer)| at == address || peer.silent.contains(address)));
        let since = |address| last.silent_to_the_others.get(address).copied().unwrap_or_else(Instant::now);
        self.silent_to_the_others = by_all.map(|address| (address.clone(), since(address))).collect();
    }

    /// Each silent address with its cause.
    pub fn describe_silence(&self) -> String {
        self.silent.iter().map(|(address, cause)| format!("{address} ({cause})")).collect::<Vec<_>>().join(", ")
    }

    /// The same as the end of a sentence. Empty if all have answered.
    pub fn and_the_silent(&self) -> String {
        if self.silent.is_empty() {
            String::new()
        } else {
            format!(", and these do not answer: {}", self.describe_silence())
        }
    }
}

/// Whether a peer belongs to another group than this one. With 0, none does.
pub(super) fn is_foreign(peer: &MemberDescription, group: u64) -> bool {
    group != 0 && ![0, group].contains(&peer.group)
}

/// Whether a URL names every interface, as an address to listen on may, and so none at which to be reached.
pub(super) fn is_wildcard(url: &str) -> bool {
    ip_address(url).is_some_and(|host| host.is_unspecified())
}

fn is_loopback(url: &str) -> bool {
    ip_address(url).is_some_and(|host| host.is_loopback())
}

fn ip_address(url: &str) -> Option<IpAddr> {
    url.parse::<Uri>().ok()?.host()?.trim_matches(['[', ']']).parse().ok()
}

impl Peers {
    pub fn new(listed: &[String], Caller { listen_url, advertise, connector }: Caller) -> Result<Self> {
        let url = |address: &String| {
            let url = connector.url(address)?.to_lowercase();
            if is_wildcard(&url) || url.parse::<Uri>().is_ok_and(|uri| uri.port_u16().is_none_or(|port| port == 0)) {
                return Err(Error::invalid(format!(
                    "other coordinators cannot reach one at {address:?}: give a host and a port, like host1:7400"
                )));
            }
            Ok(url)
        };
        let mut listed: Vec<String> = listed.iter().map(url).collect::<Result<_>>()?;
        listed.sort();
        if let Some(twice) = listed.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(Error::invalid(format!("peers names {} twice", twice[0])));
        }
        if listed.len() > MAX_MEMBERS {
            return Err(Error::invalid(format!("peers can name {MAX_MEMBERS} coordinators at most")));
        }
        Ok(Self::with(listed, advertise.as_ref().map(url).transpose()?, listen_url, connector, None))
    }

    fn with(
        listed: Vec<String>,
        advertise: Option<String>,
        listen_url: String,
        connector: Connector,
        server: Option<ServerSettings>,
    ) -> Self {
        Self {
            listed,
            process: rand::random(),
            advertise,
            listen_url,
            connector,
            server,
            survey: Mutex::default(),
            own_listed: Mutex::default(),
            caller: Mutex::default(),
            channels: Mutex::default(),
        }
    }

    pub fn in_server(self, lost_after: Duration) -> Self {
        Self { server: Some(ServerSettings { lost_after, site: None, addresses: Arc::default() }), ..self }
    }

    /// With the same settings, for another opening of a directory.
    pub fn renewed(&self) -> Self {
        let Self { listed, advertise, listen_url, connector, server, .. } = self;
        Self::with(listed.clone(), advertise.clone(), listen_url.clone(), connector.clone(), server.clone())
    }

    pub fn for_member_at(&self, site: MemberSite) -> Self {
        let server = self.server.clone().map(|server| ServerSettings { site: Some(site), ..server });
        Self { server, ..self.renewed() }
    }

    /// `None` unless it is a member in a server.
    pub fn site(&self) -> Option<&MemberSite> {
        self.server.as_ref()?.site.as_ref()
    }

    /// Of the group's members, as the leader has last told this server.
    pub fn told_addresses(&self) -> BTreeMap<MemberId, String> {
        self.server.as_ref().map(|server| server.addresses.lock().clone()).unwrap_or_default()
    }

    pub fn note_told_addresses(&self, addresses: BTreeMap<MemberId, String>) {
        if let Some(server) = &self.server {
            *server.addresses.lock() = addresses;
        }
    }

    /// How long a member in a server may be away before another takes its place.
    pub fn lost_after(&self) -> Duration {
        self.server.as_ref().map_or(DEFAULT_LOST_AFTER, |server| server.lost_after)
    }

    pub fn own_listed_address(&self) -> Option<String> {
        self.own_listed.lock().clone()
    }

    /// Where the others reach this process, if it can tell. `recorded` is what the group has for it.
    pub fn own_address(&self, recorded: Option<&String>) -> Option<String> {
        let stated = self.advertise.clone().or_else(|| self.own_listed_address());
        // A name that could not be resolved just now may well be this host's.
        let may_be_listed = || {
            let survey = self.survey.lock();
            let is_in_doubt = |address: &String| survey.silent.contains_key(address) && !survey.is_unreachable(address);
            recorded.filter(|recorded| self.listed.contains(recorded) && is_in_doubt(recorded))
        };
        // A member that is started without its `--listen` has not moved to the loopback interface.
        let is_of_use = |url: &String| {
            !is_wildcard(url) && (!is_loopback(url) || recorded.is_none_or(|recorded| is_loopback(recorded)))
        };
        stated.or_else(|| may_be_listed().cloned()).or_else(|| Some(self.listen_url.clone()).filter(is_of_use))
    }

    /// As `own_address`, or else where it listens.
    pub fn own_name(&self) -> String {
        self.own_address(None).unwrap_or_else(|| self.listen_url.clone())
    }

    /// Where to call a member. All members may have moved at once, and then no leader can record that.
    pub fn address_of(&self, member: MemberId, recorded: &str) -> String {
        let survey = self.survey.lock();
        let mut found = survey.all().filter(|(_, peer)| peer.member == member).map(|(address, _)| address);
        let is_still_there = found.clone().any(|address| address == recorded);
        found.next().filter(|_| !is_still_there).map_or(recorded, String::as_str).to_owned()
    }

    /// A connection of its own, so that no snapshot delays a heartbeat.
    pub fn connect(&self, address: &str) -> Result<Channel, Status> {
        // The scheme that was recorded is outdated once TLS has been turned on.
        let host_and_port = address.split_once("://").map_or(address, |(_, rest)| rest);
        Ok(self.connector.channel(host_and_port, PATIENCE)?)
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        self.connector.request(RequestId::random(), message)
    }

    /// A connection that is kept, for short calls.
    pub fn channel(&self, address: &str) -> Result<Channel, Status> {
        let known = self.channels.lock().get(address).cloned();
        let channel = known.map_or_else(|| self.connect(address), Ok)?;
        self.channels.lock().insert(address.into(), channel.clone());
        Ok(channel)
    }

    pub async fn describe(&self, address: &str) -> Result<Vec<MemberDescription>, Status> {
        let mut client = ReplicationClient::new(self.channel(address)?);
        Ok(within(DESCRIBE_DEADLINE, client.describe(self.request(Empty {}))).await?.into_inner().members)
    }

    pub fn note_caller(&self, address: &str) {
        *self.caller.lock() = Some(address.into());
    }

    /// By the latest survey.
    pub fn is_unreachable(&self, address: &String) -> bool {
        self.survey.lock().is_unreachable(address)
    }

    /// By the latest survey.
    pub fn silent_addresses(&self) -> Vec<String> {
        self.survey.lock().silent.keys().cloned().collect()
    }

    pub fn last_survey(&self) -> Survey {
        self.survey.lock().clone()
    }

    /// Asks the listed peers, those at `known`, and the members that were named in the last survey.
    pub async fn survey(&self, known: impl IntoIterator<Item = String>) -> Survey {
        let last = self.last_survey();
        let named = last.descriptions().flat_map(|peer| peer.addresses.values().cloned());
        let own_server = self.server.as_ref().and(self.advertise.clone());
        let others = own_server
            .into_iter()
            .chain(known)
            .chain(self.told_addresses().into_values())
            .chain(self.caller.lock().clone())
            .chain(named)
            .filter(|address| !is_wildcard(address));
        let addresses: BTreeSet<String> = self.listed.iter().cloned().chain(others.take(MAX_MEMBERS.pow(2))).collect();
        self.channels.lock().retain(|address, _| addresses.contains(address));
        let answers = join_all(addresses.iter().map(|address| self.describe(address)).collect::<Vec<_>>()).await;
        let mut survey = Survey::default();
        for (address, answer) in addresses.into_iter().zip(answers) {
            match answer {
                Ok(members) => {
                    let (own, others): (Vec<_>, Vec<_>) =
                        members.into_iter().partition(|peer| peer.process == self.process);
                    if !own.is_empty() && self.listed.contains(&address) {
                        self.own_listed.lock().get_or_insert(address.clone());
                    }
                    survey.answers.extend(others.into_iter().map(|peer| (address.clone(), peer)));
                }
                Err(status) => {
                    // One silence shows in many ways, and the log need not tell of each.
                    let earlier = last.silent.get(&address).filter(|_| is_transient(&status));
                    survey.silent.insert(address, earlier.cloned().unwrap_or_else(|| describe(&status)));
                }
            }
        }
        survey.note_silences(&last);
        self.survey.lock().clone_from(&survey);
        survey
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_member_moves_to_where_it_listens_unless_only_its_own_host_reaches_it_there() {
        for (listen, recorded, has_moved) in [
            ("http://10.0.0.2:7400", "http://h1:7400", true),
            ("http://127.0.0.1:7401", "http://127.0.0.1:7400", true),
            ("http://127.0.0.1:7400", "http://h1:7400", false),
            ("http://[::1]:7400", "http://10.0.0.1:7400", false),
            ("http://0.0.0.0:7400", "http://h1:7400", false),
        ] {
            let caller = Caller { listen_url: listen.into(), advertise: None, connector: Connector::new(None, None) };
            let address = Peers::new(&[], caller).unwrap().own_address(Some(&recorded.into()));
            assert_eq!(address.as_deref(), has_moved.then_some(listen), "{listen} for {recorded}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_that_only_reaches_itself_is_unreachable_once_all_others_have_had_time_to_look_again() {
        let own = "own".to_owned();
        let survey_after = |last: &Survey, are_silent: [bool; 2]| {
            let peer = |is_silent: bool| MemberDescription {
                silent: Vec::from_iter(is_silent.then(|| own.clone())),
                ..MemberDescription::default()
            };
            let answers = ["a", "b"].map(String::from).into_iter().zip(are_silent.map(peer)).collect();
            let mut survey = Survey { answers, ..Survey::default() };
            survey.note_silences(last);
            survey
        };
        let first = survey_after(&Survey::default(), [true, true]);
        assert!(!first.is_unreachable(&own));
        tokio::time::sleep(3 * SURVEY_EVERY).await;
        assert!(survey_after(&first, [true, true]).is_unreachable(&own));
        assert!(!survey_after(&first, [true, false]).is_unreachable(&own));
    }
}
