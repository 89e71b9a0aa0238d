//! Runs a litmus program with `loco-core`'s threads and objects.

use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use loco_core::objects::{
    Barrier, ChecksummedValue, RingBuffer, RingReader, RingWriter, SharedVariable,
};
use loco_core::sim::{self, Simulation};
use loco_core::{Address, Channel, Manager, NodeId, Participant, Region, Thread, ThreadId, WorkId};
use mowgli::program::{Kind, Method, Observed, Operand, Outcome, Program, Source, Value};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

enum Object {
    Word(Region, NodeId),
    /// A program's tuples are the copies of one checksummed value, which is kept in [`Node`].
    Wide,
    Shared(SharedVariable),
    Barrier(Barrier, bool),
    Ring(RingBuffer),
    Unused,
}

struct Node {
    manager: Manager,
    objects: Vec<Object>,
    wide: Option<ChecksummedValue>,
}

/// Each node's thread 0 sets and reads its locations before and after. The program's threads follow.
fn participant(program: &Program, thread: usize) -> Participant {
    let node = program.threads[thread].node;
    let earlier = program.threads[..thread].iter().filter(|other| other.node == node).count();
    Participant { node: NodeId(node), thread: ThreadId(earlier as u8 + 1) }
}

pub fn run(program: &Program, seed: u64) -> Outcome {
    let threads_on =
        |&node: &u8| 1 + program.threads.iter().filter(|thread| thread.node == node).count();
    let configs = sim::configs(&program.nodes.iter().map(threads_on).collect::<Vec<_>>());
    let (mut simulation, nodes) =
        Simulation::start(seed, configs, |manager| build(program, manager));
    let nodes: Vec<_> = nodes.into_iter().map(Rc::new).collect();
    let setup_threads: Vec<_> = nodes
        .iter()
        .map(|node| simulation.add(node.manager.driver(ThreadId(0)).unwrap()))
        .collect();
    for (node, setup_thread) in nodes.iter().zip(&setup_threads) {
        for (index, object) in node.objects.iter().enumerate() {
            match (object, program.initial(index)) {
                (Object::Word(_, home), Some(&Value::Word(word)))
                    if *home == setup_thread.node() =>
                {
                    setup_thread.store(node.word(index), word)
                }
                (Object::Shared(variable), Some(&Value::Word(word))) => {
                    variable.store(setup_thread, word)
                }
                _ => {}
            }
        }
        setup_thread.memory_fence();
    }
    let mut jobs = Vec::new();
    for (index, body) in program.threads.iter().enumerate() {
        let (node, calls) = (nodes[usize::from(body.node) - 1].clone(), body.calls.clone());
        let thread =
            simulation.add(node.manager.driver(participant(program, index).thread).unwrap());
        let mut random = SmallRng::seed_from_u64(seed ^ (index as u64) << 56);
        let longest_us = 1 << random.random_range(0..8);
        let registers = vec![Value::None; program.registers.len()];
        jobs.push(simulation.spawn(&thread, async move |thread| {
            let mut interpreter = Interpreter {
                node,
                thread,
                registers,
                work: Vec::new(),
                writers: HashMap::new(),
                readers: HashMap::new(),
            };
            for call in &calls {
                // Lets other threads, and whole round trips, in between any two calls.
                let pause_us = if random.random() { random.random_range(0..longest_us) } else { 0 };
                interpreter.thread.sleep(Duration::from_micros(pause_us)).await;
                let result = interpreter.call(&call.method).await;
                call.result
                    .into_iter()
                    .for_each(|register| interpreter.registers[register] = result.clone());
            }
            interpreter.registers
        }));
    }
    let registers: Vec<_> = jobs.into_iter().map(|job| simulation.finish(job).unwrap()).collect();
    while simulation.step() {}
    let value = |observed: &Observed| match *observed {
        Observed::Register(register) => {
            registers.iter().map(|own| own[register].clone()).max().unwrap()
        }
        Observed::Final(object) => {
            let address = nodes[0].word(object);
            Value::Word(setup_threads[address.node().index() - 1].load(address))
        }
    };
    program.observed.iter().map(value).collect()
}

fn build(program: &Program, manager: Manager) -> Node {
    let root = manager.channel("litmus", manager.nodes());
    let all = |threads: Vec<usize>| {
        threads.into_iter().map(|thread| participant(program, thread)).collect::<Vec<_>>()
    };
    let object = |index: usize, channel: Channel| match program.objects[index].kind {
        Kind::Location { .. } if program.is_wide(index) => Object::Wide,
        Kind::Location { node, .. } => {
            Object::Word(channel.region("word", 8).unwrap(), NodeId(node))
        }
        Kind::Shared { .. } => Object::Shared(SharedVariable::new(&channel).unwrap()),
        Kind::Barrier { transitive } => Object::Barrier(
            Barrier::new(&channel, &all(program.participants(index))).unwrap(),
            transitive,
        ),
        Kind::Ring { .. } => {
            match (all(program.writers(index)).first(), all(program.readers(index))) {
                (Some(&writer), readers) => {
                    Object::Ring(RingBuffer::new(&channel, writer, &readers, 256).unwrap())
                }
                (None, _) => Object::Unused,
            }
        }
    };
    let objects = (0..program.objects.len())
        .map(|index| object(index, root.sub(&program.objects[index].name)))
        .collect();
    let wide_writers = all(program.threads_that(
        |method| matches!(*method, Method::Write { object, .. } if program.is_wide(object)),
    ));
    let wide = wide_writers.first().map(|&owner| ChecksummedValue::new(&root, owner, 24).unwrap());
    root.join().unwrap();
    Node { manager, objects, wide }
}

impl Node {
    fn word(&self, object: usize) -> Address {
        let Object::Word(region, home) = &self.objects[object] else { panic!("it is no word") };
        region.at(*home, 0)
    }
}

struct Interpreter {
    node: Rc<Node>,
    thread: Thread,
    registers: Vec<Value>,
    work: Vec<(String, WorkId)>,
    writers: HashMap<usize, RingWriter>,
    readers: HashMap<usize, RingReader>,
}

impl Interpreter {
    async fn call(&mut self, method: &Method) -> Value {
        let (node, thread) = (&*self.node, &self.thread);
        let wide = || node.wide.as_ref().unwrap();
        let bytes = |operand: &Operand| match operand {
            Operand::Constant(value) => encode(value),
            Operand::Register(register) => encode(&self.registers[*register]),
        };
        let word = |operand| u64::from_ne_bytes(bytes(operand).try_into().unwrap());
        let mut started = Vec::new();
        match (method, method.object().map(|object| &node.objects[object])) {
            (Method::Write { value, .. }, Some(Object::Wide)) => {
                wide().store(thread, &bytes(value))
            }
            (Method::Write { value, .. }, Some(Object::Shared(variable))) => {
                variable.store(thread, word(value))
            }
            (Method::Write { object, value }, _) => thread.store(node.word(*object), word(value)),
            (Method::Read { .. }, Some(Object::Wide)) => {
                return wide().load(thread).map_or(Value::None, |bytes| decode(&bytes));
            }
            (Method::Read { .. }, Some(Object::Shared(variable))) => {
                return Value::Word(variable.load(thread));
            }
            (Method::Read { object }, _) => return Value::Word(thread.load(node.word(*object))),
            (Method::Cas { object, expected, new }, _) => {
                return Value::Word(thread.local_compare_swap(
                    node.word(*object),
                    word(expected),
                    word(new),
                ));
            }
            (Method::MemoryFence, _) => thread.memory_fence(),
            (Method::Put { .. }, Some(Object::Wide)) => {
                started.push(wide().push(thread, NodeId(2)))
            }
            (Method::Put { to, from: Source::Constant(value), .. }, _) => {
                started.push(thread.put(node.word(*to), &encode(value)))
            }
            (Method::Put { to, from: Source::Location(from), .. }, _) => {
                started.push(thread.put_from(node.word(*to), node.word(*from), 8))
            }
            (Method::Get { .. }, Some(Object::Wide)) => started.push(wide().pull(thread)),
            (Method::Get { to, from, .. }, _) => {
                started.push(thread.get_into(node.word(*to), node.word(*from), 8))
            }
            (Method::Wait { work }, _) => {
                for (_, id) in self.work.iter().filter(|(name, _)| name == work) {
                    thread.wait(*id).await.unwrap();
                }
            }
            (Method::RemoteFence { node }, _) => thread.remote_fence(NodeId(*node)),
            (Method::Broadcast { nodes, .. }, Some(Object::Shared(variable))) => {
                started.extend(nodes.iter().map(|&node| variable.push(thread, NodeId(node))))
            }
            (Method::GlobalFence { nodes }, _) => {
                thread.global_fence(nodes.iter().map(|&node| NodeId(node))).await.unwrap()
            }
            (Method::Barrier { .. }, Some(Object::Barrier(barrier, true))) => {
                barrier.wait(thread).await.unwrap()
            }
            (Method::Barrier { .. }, Some(Object::Barrier(barrier, false))) => {
                barrier.wait_among_participants(thread).await.unwrap()
            }
            (Method::Submit { object, value }, Some(Object::Ring(ring))) => {
                let writer = self.writers.entry(*object).or_insert_with(|| ring.writer(thread));
                let accepted = writer.append(&bytes(value)).is_some();
                writer.publish().await;
                return Value::Bool(accepted);
            }
            (Method::Receive { object }, Some(Object::Ring(ring))) => {
                let reader = self.readers.entry(*object).or_insert_with(|| ring.reader(thread));
                let message = reader.receive().map_or(Value::None, decode);
                reader.acknowledge();
                return message;
            }
            (Method::Receive { .. }, Some(Object::Unused)) => {}
            _ => panic!("cannot run {method:?}"),
        }
        self.work.extend(
            method
                .work()
                .into_iter()
                .flat_map(|name| started.iter().map(move |&id| (name.to_owned(), id))),
        );
        Value::None
    }
}

fn encode(value: &Value) -> Vec<u8> {
    match value {
        Value::Word(word) => word.to_ne_bytes().into(),
        Value::Tuple(words) => words.iter().flat_map(|word| word.to_ne_bytes()).collect(),
        _ => panic!("{value} cannot be written"),
    }
}

fn decode(bytes: &[u8]) -> Value {
    match bytes.as_chunks().0 {
        [word] => Value::Word(u64::from_ne_bytes(*word)),
        words => Value::Tuple(words.iter().copied().map(u64::from_ne_bytes).collect()),
    }
}
