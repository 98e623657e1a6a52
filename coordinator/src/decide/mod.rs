//! Every decision about where shards belong, as synchronous functions. They do no I/O, and take
//! time and randomness as arguments.

pub(crate) mod balance;
pub(crate) mod members;
pub(crate) mod stripe;
#[cfg(test)]
mod tests;
pub(crate) mod view;
