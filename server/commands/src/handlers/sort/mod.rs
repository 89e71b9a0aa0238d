//! SORT, whose options are in `options`. `run` imports that.

mod options;
mod run;

pub(crate) use options::stores;
pub(crate) use run::{sort, sort_ro};
