//! A regeneration in parts. Helpers that are near each other can add up their terms, and send only the sum.

use std::{collections::BTreeSet, sync::Arc};

use crate::{
    Code, Error, Plan,
    algebra::Matrix,
    code::Operation,
    construction::{Operations, Piece},
    plan::{Builder, Value},
    racks::Racks,
    shape::{Kind, Shape},
};

/// What one node sends towards a repair.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Term {
    /// The helper product of this shard.
    Product(usize),
    /// What these helpers contribute to the lost shard, without the packets to which they contribute nothing.
    Sum(Vec<usize>),
}

impl Term {
    /// The shards that go into it.
    pub fn helpers(&self) -> &[usize] {
        match self {
            Self::Product(helper) => std::slice::from_ref(helper),
            Self::Sum(helpers) => helpers,
        }
    }
}

/// A lost shard and its helpers, as plain numbers.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct HelperSet {
    shape: Shape,
    lost: usize,
    /// Ascending.
    helpers: Vec<usize>,
}

impl HelperSet {
    /// How many helpers a repair can have, the cheapest first.
    pub fn sizes(shape: &Shape) -> impl Iterator<Item = usize> + use<> {
        (shape.kind() == Kind::Rack).then_some(shape.n - 1).into_iter().chain([shape.d])
    }

    pub fn new(shape: &Shape, lost: usize, helpers: &[usize]) -> Result<Self, Error> {
        if Self::sizes(shape).all(|size| size != helpers.len()) {
            Error::check_count("helpers", helpers.len(), shape.d)?;
        }
        Error::check_shards(shape.n, helpers.iter().chain([&lost]))?;
        let mut helpers = helpers.to_vec();
        helpers.sort_unstable();
        Ok(Self { shape: *shape, lost, helpers })
    }

    /// The racks of a rack code that is repaired from all its other shards.
    fn racks(&self) -> Option<Racks> {
        (self.helpers.len() > self.shape.d).then(|| Racks::of(&self.shape))
    }

    /// The packets of the lost shard that some of the helpers contribute to.
    fn helped_packets(&self, helpers: &[usize]) -> Vec<usize> {
        let Some(racks) = self.racks() else { return (0..self.shape.alpha() as usize).collect() };
        let packets: BTreeSet<usize> =
            helpers.iter().flat_map(|&helper| racks.helped_packets(helper, self.lost)).collect();
        packets.into_iter().collect()
    }

    pub fn packets(&self, term: &Term) -> usize {
        match (term, self.racks()) {
            (Term::Product(helper), Some(racks)) => racks.helping_packets(*helper, self.lost).len(),
            (Term::Product(_), None) => self.shape.beta() as usize,
            (Term::Sum(helpers), Some(_)) => self.helped_packets(helpers).len(),
            (Term::Sum(_), None) => self.shape.alpha() as usize,
        }
    }

    /// Regenerates as if all products but those among the terms were zero, and adds the sums to that.
    pub fn add_up(
        &self,
        code: &dyn Operations,
        builder: &mut Builder,
        terms: &[Term],
        inputs: &[Vec<Value>],
    ) -> Vec<Value> {
        let product = |&index: &usize| {
            let term = Term::Product(index);
            let given = terms.iter().position(|other| *other == term).map(|position| inputs[position].clone());
            Piece { index, packets: given.unwrap_or_else(|| vec![Value::ZERO; self.packets(&term)]) }
        };
        let products: Vec<Piece> = self.helpers.iter().map(product).collect();
        let regenerated = code.regenerate(builder, &products, self.lost);
        let mut addends: Vec<Vec<Value>> = regenerated.into_iter().map(|packet| vec![packet]).collect();
        for (term, input) in terms.iter().zip(inputs) {
            let Term::Sum(helpers) = term else { continue };
            self.helped_packets(helpers)
                .into_iter()
                .zip(input)
                .for_each(|(packet, &addend)| addends[packet].push(addend));
        }
        let add = builder.map(Matrix::from_fn(1, terms.len() + 1, |_, _| 1));
        let covered: Vec<usize> = terms.iter().flat_map(Term::helpers).copied().collect();
        let sum = |packet: usize| {
            addends[packet].resize(terms.len() + 1, Value::ZERO);
            builder.apply(add, &addends[packet])[0]
        };
        self.helped_packets(&covered).into_iter().map(sum).collect()
    }
}

/// The regeneration of one shard from certain helpers. [`Code::repair`] makes it, and [`route`](crate::route) says
/// which sums are worth making.
///
/// ```
/// use regrow_codec::{Code, Term};
///
/// let repair = Code::new(&"rs:n=9,k=5".parse()?)?.repair(0, &[1, 2, 3, 4, 5])?;
/// // The host of three helpers sends one packet, not three.
/// let on_that_host = repair.adder(&[3, 4, 5].map(Term::Product))?;
/// assert_eq!(repair.packets(&Term::Sum(vec![3, 4, 5])), 1);
/// let on_the_newcomer = repair.adder(&[Term::Product(1), Term::Product(2), Term::Sum(vec![3, 4, 5])])?;
/// # Ok::<(), regrow_codec::Error>(())
/// ```
#[derive(Clone)]
pub struct Repair {
    pub(crate) code: Code,
    pub(crate) set: HelperSet,
}

impl Repair {
    /// The helpers, in ascending order.
    pub fn helpers(&self) -> &[usize] {
        &self.set.helpers
    }

    /// The length of a term in packets, which means something only if its shards are among the helpers.
    pub fn packets(&self, term: &Term) -> usize {
        self.set.packets(term)
    }

    /// The plan from a helper's shard to its product.
    pub fn helper(&self, helper: usize) -> Result<Arc<Plan>, Error> {
        self.check_helpers(&[helper])?;
        match self.set.racks() {
            Some(racks) => {
                Ok(self.code.plan(Operation::Slice { packets: racks.helping_packets(helper, self.set.lost) }))
            }
            None => self.code.helper_from(helper, self.set.lost),
        }
    }

    /// The plan from some terms, in this order, to their sum. If they cover all the helpers, that is the lost shard.
    pub fn adder(&self, terms: &[Term]) -> Result<Arc<Plan>, Error> {
        if terms.is_empty() || terms.iter().any(|term| term.helpers().is_empty()) {
            return Err(Error::impossible("a sum has no term", "name at least one helper"));
        }
        self.check_helpers(&terms.iter().flat_map(Term::helpers).copied().collect::<Vec<_>>())?;
        Ok(self.code.plan(Operation::Add { set: self.set.clone(), terms: terms.to_vec() }))
    }

    /// Refuses shards that are not distinct helpers.
    pub fn check_helpers(&self, shards: &[usize]) -> Result<(), Error> {
        Error::check_shards(self.code.n(), shards)?;
        let Some(stranger) = shards.iter().find(|shard| !self.set.helpers.contains(shard)) else { return Ok(()) };
        Err(Error::impossible(format!("shard {stranger} is no helper"), format!("use one of {:?}", self.set.helpers)))
    }
}
