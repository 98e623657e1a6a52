//! Fetching the terms of repairs from helpers, as a newcomer and a gatherer both do.

use std::collections::BTreeMap;

use futures::future::join_all;
use regrow_codec::{Repair, Term};
use regrow_proto::{
    codes::{self, CheckedStripe},
    id::RequestId,
    limits::{Invalid, required, short_cause},
    refusal::describe,
    v1::{self, cost::Transfer, fault::Kind, helper_products_request::Item},
};
use regrow_transport::{connect::within, shard_io::IDLE_DEADLINE};
use tonic::Status;

use crate::Node;

/// One for a host, and one for its zone.
pub(crate) const MOST_GATHERERS: usize = 2;

/// A helper, checked, with those whose terms it gathers.
#[derive(Clone)]
pub(crate) struct Branch {
    pub seat: v1::Seat,
    pub digest: Vec<u8>,
    pub branches: Vec<Branch>,
}

impl Branch {
    /// Arranges helpers under the shard that they all send to in the end. A term may pass through so many `gatherers`.
    pub fn arrange(helpers: &[v1::Helper], root: u32, gatherers: usize, repair: &Repair) -> Result<Vec<Self>, Invalid> {
        let seats = helpers.iter().map(|helper| required("seat", helper.seat.as_ref()));
        repair.check_helpers(&seats.map(|seat| Ok(seat?.index as usize)).collect::<Result<Vec<_>, Invalid>>()?)?;
        let branches = Self::sending_to(helpers, root, gatherers);
        if branches.iter().flat_map(Self::seats).count() != helpers.len() {
            return Err(Invalid(format!("each helper's term must arrive, through {gatherers} gatherers at most")));
        }
        Ok(branches)
    }

    fn sending_to(helpers: &[v1::Helper], receiver: u32, gatherers: usize) -> Vec<Self> {
        let branch = |helper: &v1::Helper| {
            let seat = helper.seat.clone()?;
            let branches =
                if gatherers == 0 { Vec::new() } else { Self::sending_to(helpers, seat.index, gatherers - 1) };
            Some(Self { seat, digest: helper.digest.clone(), branches })
        };
        helpers.iter().filter(|helper| helper.receiver == receiver).filter_map(branch).collect()
    }

    /// All that send to it in the end.
    fn gathered(&self) -> Vec<v1::Helper> {
        let helper = |branch: &Self| v1::Helper {
            seat: Some(branch.seat.clone()),
            digest: branch.digest.clone(),
            receiver: self.seat.index,
        };
        self.branches.iter().map(helper).chain(self.branches.iter().flat_map(Self::gathered)).collect()
    }

    /// Its own, and those of all that send to it in the end.
    pub fn seats(&self) -> Vec<&v1::Seat> {
        std::iter::once(&self.seat).chain(self.branches.iter().flat_map(Self::seats)).collect()
    }

    pub fn helpers(&self) -> Vec<usize> {
        self.seats().into_iter().map(|seat| seat.index as usize).collect()
    }

    pub fn term(&self) -> Term {
        if self.branches.is_empty() { Term::Product(self.seat.index as usize) } else { Term::Sum(self.helpers()) }
    }

    /// The most gatherers in a row among these branches.
    pub fn depth(branches: &[Self]) -> usize {
        let gatherers = branches.iter().filter(|branch| !branch.branches.is_empty());
        gatherers.map(|gatherer| 1 + Self::depth(&gatherer.branches)).max().unwrap_or(0)
    }
}

/// The terms that a node wants for the repair of one shard.
#[derive(Clone)]
pub(crate) struct Gathering {
    /// A helper's has no digests.
    pub stripe: CheckedStripe,
    pub lost: u32,
    pub repair: Repair,
    pub branches: Vec<Branch>,
}

impl Gathering {
    pub fn len_of(&self, term: &Term) -> usize {
        self.repair.packets(term) * self.stripe.geometry.packet_len
    }

    /// Bytes in the terms of all branches.
    pub fn memory(&self) -> usize {
        self.branches.iter().map(|branch| self.len_of(&branch.term())).sum()
    }

    /// The sum of some terms, which is the lost shard if they cover all helpers.
    pub fn add_up(&self, terms: &[Term], inputs: &[impl AsRef<[u8]>]) -> Result<Vec<u8>, regrow_codec::Error> {
        let sum = Term::Sum(terms.iter().flat_map(Term::helpers).copied().collect());
        codes::run(&*self.repair.adder(terms)?, &self.stripe.geometry, inputs, self.len_of(&sum))
    }

    pub fn product(&self, helper: usize, shard: &[u8]) -> Result<Vec<u8>, regrow_codec::Error> {
        codes::run(&*self.repair.helper(helper)?, &self.stripe.geometry, &[shard], self.len_of(&Term::Product(helper)))
    }

    fn item(&self, branch: &Branch) -> Item {
        Item {
            shard: Some(v1::ShardName {
                stripe: self.stripe.info.id.clone(),
                index: branch.seat.index,
                digest: branch.digest.clone(),
            }),
            code: self.stripe.info.code.clone(),
            lost: self.lost,
            data_len: self.stripe.info.data_len,
            helpers: self.repair.helpers().iter().map(|&helper| helper as u32).collect(),
            gathered: branch.gathered(),
        }
    }
}

/// What has come of a gathering.
#[derive(Default)]
pub(crate) struct Gathered {
    /// One for each branch. They are of no use if there is any fault.
    pub terms: Vec<Vec<u8>>,
    pub faults: Vec<v1::Fault>,
    pub cost: v1::Cost,
}

pub(crate) fn fault(seat: &v1::Seat, kind: Kind, cause: &str) -> v1::Fault {
    v1::Fault { node: seat.node, index: seat.index, kind: kind.into(), cause: short_cause(cause) }
}

/// The fault of a node that has failed a call.
pub(crate) fn fault_for(seat: &v1::Seat, status: &Status) -> v1::Fault {
    let kind = match status.code() {
        tonic::Code::NotFound => Kind::Missing,
        tonic::Code::DataLoss => Kind::Damaged,
        tonic::Code::ResourceExhausted => Kind::Full,
        _ => Kind::Unreachable,
    };
    fault(seat, kind, &describe(status))
}

/// One term that is on its way.
struct Awaited<'a> {
    /// Its gathering's position, and its branch's there.
    place: (usize, usize),
    item: Item,
    branch: &'a Branch,
    len: usize,
    data: Vec<u8>,
    has_begun: bool,
    faults: Vec<v1::Fault>,
    cost: v1::Cost,
}

impl Awaited<'_> {
    fn take_in(&mut self, message: v1::ProductFrame) -> Result<(), Status> {
        self.has_begun = true;
        self.cost.add(message.cost.unwrap_or_default());
        let Some(frame) = message.frame else {
            // A node answers only for itself and for those that send to it.
            let seats = self.branch.seats();
            self.faults = message.faults;
            self.faults.retain(|fault| seats.iter().any(|seat| seat.node == fault.node));
            return Ok(());
        };
        let data = frame.checked()?;
        if self.data.len() + data.len() > self.len {
            self.faults = vec![fault(&self.branch.seat, Kind::WrongProduct, "its product is too long")];
            return Err(Status::data_loss("its product is too long"));
        }
        self.data.extend_from_slice(&data);
        Ok(())
    }
}

/// Fetches the terms of all gatherings, with one call to each node.
pub(crate) async fn all(node: &Node, id: RequestId, gatherings: &[&Gathering]) -> Vec<Gathered> {
    let mut by_helper: BTreeMap<u64, Vec<Awaited>> = BTreeMap::new();
    for (number, gathering) in gatherings.iter().enumerate() {
        for (position, branch) in gathering.branches.iter().enumerate() {
            let len = gathering.len_of(&branch.term());
            by_helper.entry(branch.seat.node).or_default().push(Awaited {
                place: (number, position),
                item: gathering.item(branch),
                branch,
                len,
                data: Vec::with_capacity(len),
                has_begun: false,
                faults: Vec::new(),
                cost: v1::Cost::default(),
            });
        }
    }
    let calls = join_all(by_helper.values_mut().map(|awaited| fetch(node, id, awaited))).await;

    let empty =
        |gathering: &&Gathering| Gathered { terms: vec![Vec::new(); gathering.branches.len()], ..Gathered::default() };
    let mut all: Vec<Gathered> = gatherings.iter().map(empty).collect();
    for (awaited, call) in by_helper.into_values().zip(calls) {
        for Awaited { place: (number, position), branch, len, data, has_begun, faults, cost, .. } in awaited {
            let gathered = &mut all[number];
            let transfer = Transfer { from: branch.seat.node, to: node.identity.node().0, bytes: data.len() as u64 };
            gathered.cost.add(cost);
            gathered.cost.transfers.push(transfer);
            match &call {
                _ if !faults.is_empty() => gathered.faults.extend(faults),
                _ if has_begun && data.len() == len => gathered.terms[position] = data,
                Err(status) => gathered.faults.push(fault_for(&branch.seat, status)),
                Ok(()) => gathered.faults.push(fault(&branch.seat, Kind::WrongProduct, "its product is too short")),
            }
        }
    }
    all
}

async fn fetch(node: &Node, id: RequestId, awaited: &mut [Awaited<'_>]) -> Result<(), Status> {
    let helper = &awaited[0].branch.seat;
    // A gatherer gets the time to give up on a node of its own first, so that the right one is named.
    let gatherers =
        awaited.iter().map(|awaited| Branch::depth(std::slice::from_ref(awaited.branch))).max().unwrap_or(0);
    let deadline = IDLE_DEADLINE * (1 + gatherers as u32);
    let items = awaited.iter_mut().map(|awaited| std::mem::take(&mut awaited.item)).collect();
    let request = node.connector.request(id, v1::HelperProductsRequest { node: helper.node, items });
    let mut stream =
        within(deadline, node.connector.node(&helper.url, helper.node)?.helper_products(request)).await?.into_inner();
    while let Some(message) = within(deadline, stream.message()).await? {
        let unasked = || Status::data_loss("it sent a product unasked");
        awaited.get_mut(message.item as usize).ok_or_else(unasked)?.take_in(message)?;
    }
    Ok(())
}
