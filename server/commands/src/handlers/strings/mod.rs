//! Commands on strings: `get` reads them, `set` replaces them, `edit` changes part of one, `numbers`
//! has the counters, and `lcs` compares two. They share `value`, and none imports another.

mod edit;
mod get;
mod lcs;
mod numbers;
mod set;
mod value;

pub(crate) use edit::{append, setrange};
pub(crate) use get::{get, getdel, getrange, mget, strlen};
pub(crate) use lcs::lcs;
pub(crate) use numbers::{decr, decrby, incr, incrby, incrbyfloat};
pub(crate) use set::{delifeq, getex, getset, mset, msetnx, psetex, set, set_loads, setex, setnx};
pub(super) use value::{replace, write};
