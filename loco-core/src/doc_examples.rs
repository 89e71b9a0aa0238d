//! A whole cluster inside one process, for the examples in the documentation.

use std::net::{Ipv4Addr, TcpListener};
use std::sync::Barrier;

use crate::error::{Error, Unreachable};
use crate::ids::{NodeId, ThreadId};
use crate::manager::{Channel, Config, Manager, Peer};
use crate::thread::Thread;

/// Runs `body` on nodes 1 to `count`, each a thread of this process, with the objects that `build`
/// has made there. It is for the examples in this documentation, and aborts if anything fails.
pub fn demonstrate<T>(
    count: u8,
    build: impl Fn(&Channel<'_>) -> Result<T, Error> + Sync,
    body: impl AsyncFn(&Thread, T) -> Result<(), Unreachable> + Sync,
) {
    let reserve = |_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0));
    let ports = (0..count).map(reserve).collect::<Result<Vec<_>, _>>().expect("there are ports");
    let peer = |(port, id): (TcpListener, u8)| Peer {
        id: NodeId(id),
        address: port.local_addr().expect("it is bound").to_string(),
    };
    let template = Config {
        peers: ports.into_iter().zip(1..).map(peer).collect(),
        ..Config::alone(NodeId(1))
    };
    let finished = Barrier::new(count.into());
    let run = |node| -> Result<(), Error> {
        let manager = Manager::start(Config { node, ..template.clone() }, |_| {})?;
        let channel = manager.channel("example", manager.nodes());
        let objects = build(&channel)?;
        channel.join()?;
        let mut driver = manager.driver(ThreadId(0))?;
        let thread = driver.thread().clone();
        driver.block_on(body(&thread, objects))?;
        // A node that left early would be lost to the others.
        finished.wait();
        Ok(())
    };
    std::thread::scope(|scope| {
        for node in template.nodes() {
            let outcome = move || {
                std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                    run(node).expect("the example runs")
                }))
            };
            scope.spawn(move || outcome().unwrap_or_else(|_| std::process::abort()));
        }
    });
}
