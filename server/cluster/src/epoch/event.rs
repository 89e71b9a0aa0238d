//! What the threads that have workers are told as epochs begin and end.

use std::sync::mpsc;

use locokv_store::Store;
use tokio::sync::mpsc::UnboundedSender;

/// What a thread that has a worker is told. It drops the [`Ack`] when it has done so.
pub enum EpochEvent {
    /// Take your worker from this store.
    Begin(Store),
    /// [Finish](locokv_store::Worker::finish) your commits, and keep your driver running.
    Finish,
    /// The store is closed. Drop your driver.
    End,
}

pub type Ack = mpsc::Sender<()>;
pub type EpochEventSender = UnboundedSender<(EpochEvent, Ack)>;
