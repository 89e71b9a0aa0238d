//! The parts of one worker, and what each is given.

use std::rc::Rc;
use std::sync::Arc;

use loco_core::Thread;

use crate::commit::{Allocator, Announcer, Committer, Indexer, Recorder, Shipper};
use crate::forward::{Combiner, Forwarder};
use crate::keyspace::{Flusher, Lister, Pauser, Scanner};
use crate::layout::RingKind;
use crate::maintenance::{Collector, Compactor, Evictor, Filler, IndexSender, Relocator, Sweeper};
use crate::messaging::{Handoffs, Messenger};
use crate::node::Node;
use crate::operation::{Context, Protocols};
use crate::read::{Paging, Reader};
use crate::tracker::Tracker;
use crate::transaction::Transactor;
use crate::wal::Cutter;
use crate::write::{Locks, Writer};

pub(crate) struct Parts {
    pub context: Rc<Context>,
    pub protocols: Rc<Protocols>,
    pub reader: Reader,
    pub paging: Rc<Paging>,
    pub announcer: Rc<Announcer>,
    pub allocator: Rc<Allocator>,
    indexer: Rc<Indexer>,
    pub recorder: Rc<Recorder>,
    pub shipper: Rc<Shipper>,
    pub writer: Rc<Writer>,
    pub transactor: Transactor,
    pub scanner: Rc<Scanner>,
    pub flusher: Rc<Flusher>,
    pub sweeper: Sweeper,
    pub evictor: Rc<Evictor>,
    pub compactor: Compactor,
    pub collector: Collector,
    pub filler: Filler,
    pub index_sender: IndexSender,
    pub forwarder: Forwarder,
    pub handoffs: Handoffs,
    /// The other nodes need it for as long as this node can be written to.
    _tracker: Arc<Tracker>,
}

impl Parts {
    /// Also starts their tasks on `thread`. Those keep the parts for as long as its driver lives.
    pub fn start(node: &Arc<Node>, tracker: &Arc<Tracker>, thread: &Thread) -> Rc<Self> {
        let parts = Rc::new(Self::new(node, tracker, thread));
        for kind in RingKind::BOTH {
            let (one, other) = (parts.clone(), parts.clone());
            thread.spawn(async move { one.announcer.publish(kind).await });
            thread.spawn(async move { other.announcer.collect_acknowledgements(kind).await });
        }
        if let Some(cutter) = node.objects.cutter(thread.node()) {
            let shipper = parts.shipper.clone();
            thread.spawn(async move { _ = shipper.run().await });
            if cutter == thread.id() {
                Cutter::start(parts.context.clone(), parts.shipper.clone());
            }
        }
        let indexer = parts.indexer.clone();
        thread.spawn(async move { indexer.run().await });
        for &owner in node.manager.nodes() {
            let parts = parts.clone();
            thread.spawn(async move { parts.allocator.send_requests(owner).await });
        }
        parts
    }

    fn new(node: &Arc<Node>, tracker: &Arc<Tracker>, thread: &Thread) -> Self {
        let context = Rc::new(Context::new(node.clone(), thread.clone()));
        let protocols = Rc::new(Protocols::new(thread.clone()));
        let locker = node.objects.locks.locker(thread);
        let reader = Reader::new(context.clone());
        let paging = Rc::new(Paging::new(context.clone()));
        let announcer = Rc::new(Announcer::new(context.clone()));
        let allocator = Rc::new(Allocator::new(context.clone(), announcer.clone()));
        let indexer = Rc::new(Indexer::new(context.clone(), announcer.clone(), allocator.clone()));
        let recorder = Rc::new(Recorder::new(context.clone(), announcer.clone()));
        let shipper = Rc::new(Shipper::new(context.clone(), recorder.clone()));
        let locks = Rc::new(Locks::new(context.clone(), reader.clone(), locker.clone()));
        let committer = Committer::new(
            context.clone(),
            announcer.clone(),
            allocator.clone(),
            indexer.clone(),
            (recorder.clone(), shipper.clone()),
            locker,
            protocols.clone(),
        );
        let writer = Rc::new(Writer::new(
            context.clone(),
            reader.clone(),
            paging.clone(),
            locks.clone(),
            committer,
            protocols.clone(),
            Messenger::start(context.clone()),
        ));
        let lister = Rc::new(Lister::new(context.clone(), locks.clone()));
        let relocator =
            Relocator::new(context.clone(), announcer.clone(), locks.clone(), protocols.clone());
        let evictor = Rc::new(Evictor::new(
            context.clone(),
            announcer.clone(),
            allocator.clone(),
            lister.clone(),
            writer.clone(),
        ));
        let combiner = Rc::new(Combiner::new(
            context.clone(),
            reader.clone(),
            writer.clone(),
            allocator.clone(),
            evictor.clone(),
        ));
        let scanner = Rc::new(Scanner::new(context.clone(), lister.clone(), writer.clone()));
        let pauser = Rc::new(Pauser::new(context.clone(), announcer.clone()));
        let flusher = Rc::new(Flusher::new(
            context.clone(),
            announcer.clone(),
            recorder.clone(),
            shipper.clone(),
            protocols.clone(),
            pauser.clone(),
        ));
        Self {
            transactor: Transactor {
                context: context.clone(),
                reader: reader.clone(),
                writer: writer.clone(),
                scanner: scanner.clone(),
                pauser,
                flusher: flusher.clone(),
                evictor: evictor.clone(),
            },
            handoffs: Handoffs::new(context.clone(), writer.messenger().clone()),
            scanner,
            flusher,
            collector: Collector::new(
                context.clone(),
                announcer.clone(),
                lister.clone(),
                writer.clone(),
            ),
            sweeper: Sweeper::new(context.clone(), lister, writer.clone()),
            forwarder: Forwarder::new(context.clone(), locks.clone(), combiner),
            evictor,
            compactor: Compactor::new(context.clone(), announcer.clone(), relocator),
            index_sender: IndexSender::new(
                context.clone(),
                announcer.clone(),
                recorder.clone(),
                locks.clone(),
                protocols.clone(),
            ),
            filler: Filler {
                context: context.clone(),
                announcer: announcer.clone(),
                allocator: allocator.clone(),
                recorder: recorder.clone(),
                shipper: shipper.clone(),
                locks: locks.clone(),
                protocols: protocols.clone(),
            },
            context,
            protocols,
            reader,
            paging,
            announcer,
            allocator,
            indexer,
            recorder,
            shipper,
            writer,
            _tracker: tracker.clone(),
        }
    }
}
