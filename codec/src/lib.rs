#![doc = include_str!("../README.md")]

mod algebra;
mod cache;
mod code;
mod construction;
mod description;
mod error;
mod grid;
mod kernel;
mod limits;
mod plan;
pub mod planner;
mod profile;
mod racks;
pub mod reference;
mod repair;
pub mod route;
mod shape;

pub use algebra::Symbol;
pub use code::Code;
pub use error::Error;
pub use plan::{Geometry, Plan};
pub use profile::Profile;
pub use repair::{Repair, Term};
pub use shape::Family;
// For this crate's own tests, example and benchmark. Like all that is hidden, they may change.
#[doc(hidden)]
pub use {algebra::Field, description::LATEST_LAYOUT, kernel::Kernel};
