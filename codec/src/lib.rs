#![doc = include_str!("../README.md")]

mod algebra;
mod cache;
mod code;
mod construction;
mod description;
mod error;
mod kernel;
mod limits;
mod plan;
pub mod planner;
mod profile;
pub mod reference;
mod shape;

pub use algebra::{Field, Symbol};
pub use code::Code;
pub use error::Error;
pub use kernel::Kernel;
pub use plan::{Geometry, Plan};
pub use profile::Profile;
pub use shape::Family;
