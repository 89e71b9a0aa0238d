//! Tests of real server processes. `LOCO_TEST_FABRIC` names the fabric, `shm` by default.
//!
//! Tests in a module `host_only` run only on the host, on shared memory. Those in
//! `guest_only` need the Soft-RoCE guest, and those in `namespaces_only` need `scripts/in-namespaces`.
//! `scripts/test` runs each where it belongs.

mod absent_commands;
mod applications;
mod blocking;
mod certificates;
mod cli;
mod client;
mod client_memory;
mod collections;
mod commands;
mod compaction;
mod deployment;
mod differential;
mod doctor;
mod eviction;
mod expiry;
mod failover;
mod failure;
mod forwarding;
mod full;
mod harness;
mod import_check;
mod job_queues;
mod library;
mod linearizability;
mod load;
mod memory;
mod metrics;
mod notifications;
mod partitions;
mod protocol;
mod pubsub;
mod random_failures;
mod reads;
mod safety;
mod samples;
mod saves;
mod scripts;
mod settings;
mod snapshots;
mod startup;
mod store_library;
mod terminal;
mod text_files;
mod tools;
mod transactions;
mod transfer_types;
mod undeclared_keys;
mod wal;
