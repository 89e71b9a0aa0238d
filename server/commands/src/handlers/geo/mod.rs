//! Commands on sorted sets whose scores are points on the Earth. Each module may import only those
//! listed before it.
//!
//! | module | commands |
//! |---|---|
//! | `operands` | none: points, lengths and units as arguments |
//! | `results` | none: replying with what a search has found, and storing it |
//! | `members` | those on members by name: GEOADD, GEOPOS, GEOHASH and GEODIST |
//! | `query` | none: the arguments of a search |
//! | `search` | GEOSEARCH, GEORADIUS and their variants |

mod members;
mod operands;
mod query;
mod results;
mod search;

pub(crate) use members::{geoadd, geodist, geohash, geopos};
pub(crate) use search::{
    georadius, georadius_ro, georadiusbymember, georadiusbymember_ro, geosearch, geosearchstore,
};
