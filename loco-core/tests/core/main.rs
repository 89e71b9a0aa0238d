//! Tests of the library. Most run on `sim`, `shm` and `tcp` in turn, or on the one fabric that
//! `LOCO_TEST_FABRIC` names.

mod cluster;
mod conformance;
mod deprecated;
mod examples;
mod locks;
mod manager;
mod objects;
mod simulation;
#[cfg(feature = "rdma")]
mod soft_roce;
mod stopped;
