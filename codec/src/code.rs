//! The public face of a code.

use std::{
    fmt,
    ops::Range,
    sync::{Arc, OnceLock},
};

use crate::{
    Error, Geometry, Kernel, Plan, Profile, Repair, Term,
    cache::PlanCache,
    construction::{Construction, Piece, points},
    description, limits,
    plan::{Builder, MessageSide, packing},
    repair::HelperSet,
    shape::{Form, Shape},
};

/// A regenerating code. It compiles each [`Plan`] when first asked and keeps the recent ones;
/// clones share them. Two codes are equal when their descriptions are.
#[derive(Clone)]
pub struct Code(Arc<Inner>);

struct Inner {
    construction: Construction,
    description: Vec<u8>,
    kernel: Kernel,
    plans: PlanCache,
    profile: OnceLock<Profile>,
    locations: OnceLock<Vec<Locations>>,
}

/// A message symbol lies verbatim in at most two places.
#[derive(Clone, Default)]
struct Locations {
    places: [(usize, usize); 2],
    count: usize,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum Operation {
    Encode { shards: Vec<usize> },
    Help { helper: usize, lost: usize },
    Slice { packets: Range<usize> },
    Add { set: HelperSet, terms: Vec<Term> },
    Reconstruct { shards: Vec<usize> },
}

impl Code {
    /// Builds the code of a profile, choosing whatever the profile leaves open.
    pub fn new(profile: &Profile) -> Result<Self, Error> {
        Ok(Self::assemble(Construction::new(profile)?, Kernel::best()))
    }

    /// Rebuilds a code from its [description](Self::description). The bytes need not be trusted.
    pub fn from_description(bytes: &[u8]) -> Result<Self, Error> {
        Self::new(&description::read(bytes)?)
    }

    fn assemble(construction: Construction, kernel: Kernel) -> Self {
        Self(Arc::new(Inner {
            description: description::write(&construction),
            construction,
            kernel,
            plans: PlanCache::default(),
            profile: OnceLock::new(),
            locations: OnceLock::new(),
        }))
    }

    /// The same code on another kernel. Every kernel gives the same bytes.
    #[doc(hidden)]
    pub fn with_kernel(&self, kernel: Kernel) -> Result<Self, Error> {
        if !Kernel::available().contains(&kernel) {
            return Err(Error::KernelUnavailable(kernel));
        }
        Ok(Self::assemble(self.0.construction.clone(), kernel))
    }

    /// All that the stored bytes depend on, in a few tens of bytes. Keep this with the shards, not
    /// the profile: a later release may choose other points for the same profile.
    pub fn description(&self) -> &[u8] {
        &self.0.description
    }

    /// The shortest profile from which [`Code::new`] builds this code.
    pub fn profile(&self) -> Profile {
        self.0.profile.get_or_init(|| self.0.construction.profile()).clone()
    }

    pub(crate) fn construction(&self) -> &Construction {
        &self.0.construction
    }

    fn shape(&self) -> &Shape {
        &self.construction().shape
    }

    /// The number of shards.
    pub fn n(&self) -> usize {
        self.shape().n
    }

    /// The number of shards that reconstruct the message.
    pub fn k(&self) -> usize {
        self.shape().k
    }

    /// The number of helpers that regenerate a shard; k for Reed-Solomon and rack codes.
    pub fn d(&self) -> usize {
        self.shape().d
    }

    /// As [`Profile::rack_size`].
    pub fn rack_size(&self) -> usize {
        self.shape().rack_size()
    }

    /// α, the packets in a shard.
    pub fn alpha(&self) -> usize {
        self.shape().alpha() as usize
    }

    /// β, the packets in a helper product.
    pub fn beta(&self) -> usize {
        self.shape().beta() as usize
    }

    /// B, the packets in a message.
    pub fn message_symbols(&self) -> usize {
        self.shape().message_symbols() as usize
    }

    /// The code with `n` shards whose first ones are this code's, byte for byte. A new shard is
    /// regenerated like a lost one. Clay and rack codes have no wider one.
    pub fn widen(&self, n: usize) -> Result<Self, Error> {
        let shape = self.wider_shape(n)?;
        let Construction { extension, points, .. } = self.construction();
        let points = points::extend(&shape, extension, points.clone());
        Ok(Self::assemble(Construction { shape, extension: extension.clone(), points }, self.0.kernel))
    }

    /// Whether [`widen`](Self::widen) would give a code that a cluster can run, without building it.
    #[doc(hidden)]
    pub fn check_cluster_can_widen(&self, n: usize) -> Result<(), Error> {
        limits::CLUSTER.check(&self.wider_shape(n)?)
    }

    fn wider_shape(&self, n: usize) -> Result<Shape, Error> {
        let shape = self.shape();
        if !shape.can_widen() && n != shape.n {
            let condition = format!("{shape} cannot be widened, as all its shards depend on n");
            return Err(Error::impossible(condition, "store the data in another profile, with `regrow recode`"));
        }
        let wider = Shape { n, ..*shape };
        if n < shape.n || !limits::LIBRARY.allow(&wider) {
            let sizes: Vec<_> = (shape.n + 1..=shape.capacity()).collect();
            let most = shape.n + sizes.partition_point(|&n| limits::LIBRARY.allow(&Shape { n, ..*shape }));
            return Err(Error::impossible(
                format!("{shape} cannot widen to n={n}"),
                format!("it can have from n={} up to n={most}", shape.n),
            ));
        }
        Ok(wider)
    }

    /// As [`Profile::check_cluster_limits`], without working out the profile.
    #[doc(hidden)]
    pub fn check_cluster_limits(&self) -> Result<(), Error> {
        limits::CLUSTER.check(self.shape())
    }

    /// The layout version of its description. A reader of an earlier one cannot use the code.
    #[doc(hidden)]
    pub fn layout_version(&self) -> u8 {
        description::layout_version(self.shape())
    }

    /// The buffer sizes for a stripe of `data_len` bytes: the shortest packets that hold them.
    pub fn geometry(&self, data_len: usize) -> Geometry {
        let q = self.shape().q;
        let mut message_packet_len = data_len.div_ceil(self.message_symbols());
        if q == 1 << 16 {
            message_packet_len = message_packet_len.next_multiple_of(2);
        }
        let packet_len = packing::stored_len(q, message_packet_len);
        Geometry {
            message_packet_len,
            packet_len,
            message_len: message_packet_len.saturating_mul(self.message_symbols()),
            shard_len: packet_len.saturating_mul(self.alpha()),
            product_len: packet_len.saturating_mul(self.beta()),
        }
    }

    /// Every `(shard, packet)` among the first k shards that holds this message packet verbatim.
    /// The first is the one that continues its neighbours' run. Empty in the Vandermonde form, and
    /// in fields whose elements do not fill bytes.
    pub fn locate(&self, message_symbol: usize) -> &[(usize, usize)] {
        let locations = self.0.locations.get_or_init(|| self.locations());
        locations.get(message_symbol).map_or(&[], |found| &found.places[..found.count])
    }

    fn locations(&self) -> Vec<Locations> {
        if !self.shape().form.is_systematic() || !packing::is_verbatim(self.shape().q) {
            return Vec::new();
        }
        let operations = self.construction().operations();
        let mut locations = vec![Locations::default(); self.message_symbols()];
        for shard in 0..self.k() {
            for (packet, symbol) in operations.verbatim(shard).into_iter().enumerate().rev() {
                let found = &mut locations[symbol];
                found.places[found.count] = (shard, packet);
                found.count += 1;
            }
        }
        locations
    }

    /// The plan from the message to all n shards.
    pub fn encoder(&self) -> Result<Arc<Plan>, Error> {
        self.encoder_for(&(0..self.n()).collect::<Vec<_>>())
    }

    /// The plan from the message to just these shards, in this order.
    pub fn encoder_for(&self, shards: &[usize]) -> Result<Arc<Plan>, Error> {
        Error::check_shards(self.n(), shards)?;
        Ok(self.plan(Operation::Encode { shards: shards.to_vec() }))
    }

    /// The plan from the shard `helper` to its helper product for the shard `lost`.
    pub fn helper_from(&self, helper: usize, lost: usize) -> Result<Arc<Plan>, Error> {
        Error::check_shards(self.n(), [&helper, &lost])?;
        if self.helpers_differ() { Ok(self.plan(Operation::Help { helper, lost })) } else { self.helper(lost) }
    }

    /// As [`helper_from`](Self::helper_from), for a code in which all helpers have the same plan.
    /// That is every code but those in the transfer form.
    pub fn helper(&self, lost: usize) -> Result<Arc<Plan>, Error> {
        Error::check_shards(self.n(), [&lost])?;
        if self.helpers_differ() {
            let condition = format!("in {}, each helper has a plan of its own", self.shape());
            return Err(Error::impossible(condition, "call helper_from"));
        }
        Ok(self.plan(Operation::Help { helper: usize::from(lost == 0), lost }))
    }

    fn helpers_differ(&self) -> bool {
        self.shape().form == Form::Transfer
    }

    /// The plan from the products of d `helpers`, in this order, to the shard `lost`.
    pub fn regenerator(&self, lost: usize, helpers: &[usize]) -> Result<Arc<Plan>, Error> {
        Error::check_count("helpers", helpers.len(), self.d())?;
        self.repair(lost, helpers)?.adder(&helpers.iter().copied().map(Term::Product).collect::<Vec<_>>())
    }

    /// The regeneration of `lost` from d `helpers`, in parts. A rack code also takes all n − 1 other shards, and
    /// then needs far less of each.
    pub fn repair(&self, lost: usize, helpers: &[usize]) -> Result<Repair, Error> {
        Ok(Repair { code: self.clone(), set: HelperSet::new(self.shape(), lost, helpers)? })
    }

    /// The plan from k `shards`, in this order, to the message.
    pub fn reconstructor(&self, shards: &[usize]) -> Result<Arc<Plan>, Error> {
        Error::check_count("shards", shards.len(), self.k())?;
        Error::check_shards(self.n(), shards)?;
        Ok(self.plan(Operation::Reconstruct { shards: shards.to_vec() }))
    }

    pub(crate) fn plan(&self, operation: Operation) -> Arc<Plan> {
        self.0.plans.get_or_compile(operation, |operation| self.compile(operation))
    }

    fn compile(&self, operation: &Operation) -> Plan {
        let (input_packets, message) = match operation {
            Operation::Encode { .. } => (vec![self.message_symbols()], MessageSide::Input),
            Operation::Help { .. } | Operation::Slice { .. } => (vec![self.alpha()], MessageSide::Neither),
            Operation::Add { set, terms } => {
                (terms.iter().map(|term| set.packets(term)).collect(), MessageSide::Neither)
            }
            Operation::Reconstruct { .. } => (vec![self.alpha(); self.k()], MessageSide::Output),
        };
        let mut builder = Builder::new(self.construction().field(), input_packets.iter().sum());
        let mut values = builder.inputs().into_iter();
        let inputs: Vec<Vec<_>> =
            input_packets.iter().map(|&packets| values.by_ref().take(packets).collect()).collect();
        let pieces = |indices: &[usize]| {
            let piece = |(&index, packets): (&usize, &Vec<_>)| Piece { index, packets: packets.clone() };
            let mut pieces: Vec<_> = indices.iter().zip(&inputs).map(piece).collect();
            pieces.sort_by_key(|piece| piece.index);
            pieces
        };
        let code = self.construction().operations();
        let outputs = match operation {
            Operation::Encode { shards } => code.encode(&mut builder, &inputs[0], shards),
            Operation::Help { helper, lost } => vec![code.help(&mut builder, &pieces(&[*helper])[0], *lost)],
            Operation::Slice { packets } => vec![inputs[0][packets.clone()].to_vec()],
            Operation::Add { set, terms } => vec![set.add_up(&*code, &mut builder, terms, &inputs)],
            Operation::Reconstruct { shards } => vec![code.reconstruct(&mut builder, &pieces(shards))],
        };
        Plan::compile(&builder, &input_packets, &outputs, message, self.0.kernel)
    }
}

impl PartialEq for Code {
    fn eq(&self, other: &Self) -> bool {
        self.description() == other.description()
    }
}

impl Eq for Code {}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({})", self.shape())
    }
}
