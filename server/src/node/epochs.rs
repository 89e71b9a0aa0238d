//! Gives a worker thread each epoch's store, and drives its queues.

use std::future::poll_fn;
use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::task::{Poll, ready};

use loco_core::Driver;
use locokv_cluster::{Ack, EpochEvent};
use locokv_commands::{COMMANDS, ForwardedCommands, WorkerContext};
use tokio::net::unix::pipe::Receiver;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::{spawn_local, yield_now};

use crate::allocator::Releaser;
use crate::fatal::Fatal;

/// Acts on the membership's events until there are no more. `index` is the worker's.
pub(super) async fn follow(
    context: Rc<WorkerContext>,
    releaser: Rc<Releaser>,
    index: usize,
    mut events: UnboundedReceiver<(EpochEvent, Ack)>,
) -> Result<(), Fatal> {
    let (epoch, mut tasks) = (context.epoch(), Vec::new());
    while let Some((event, ack)) = events.recv().await {
        match event {
            EpochEvent::Begin(store) => {
                let (driver, worker) = store.worker(index)?;
                // A pipe's end is tokio's safe way to watch a file that it owns. Nothing is read from it.
                let file = Receiver::from_owned_fd_unchecked(driver.as_fd().try_clone_to_owned()?)?;
                tasks.push(spawn_local(drive(driver, file, releaser.clone())));
                worker
                    .start_forwarding(Box::new(ForwardedCommands::new(&COMMANDS, context.clone())));
                context.begin_epoch(worker);
            }
            EpochEvent::Finish => {
                let worker = epoch.worker().expect("an epoch has begun");
                tasks.push(spawn_local(async move {
                    worker.finish().await;
                    drop(ack);
                }));
            }
            EpochEvent::End => {
                // The commands that hold a guard fail soon, but need the driver in order to learn of it.
                epoch.end().await;
                for task in tasks.drain(..).rev() {
                    task.abort();
                    let _cancelled = task.await;
                }
            }
        }
    }
    Ok(())
}

async fn drive(mut driver: Driver, file: Receiver, releaser: Rc<Releaser>) {
    loop {
        releaser.note_work();
        poll_fn(|context| {
            while driver.turn(context) {
                ready!(file.poll_read_ready(context)).expect("the runtime outlives its tasks");
                let _would_block = file.try_io(|| {
                    driver.clear_readiness();
                    Err::<(), _>(io::ErrorKind::WouldBlock.into())
                });
            }
            Poll::Ready(())
        })
        .await;
        yield_now().await;
    }
}
