//! Commands on keys of any type: `generic` for those that name their keys, `expiry` for TTLs, and
//! `keyspace` for a whole database, which imports `listing`.

pub(crate) mod expiry;
pub(crate) mod generic;
pub(crate) mod keyspace;
mod listing;
