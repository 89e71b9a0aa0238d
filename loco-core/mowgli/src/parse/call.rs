//! The calls of a thread.

use super::parser::Parser;
use super::tokens::{Parsed, Tokens};
use crate::program::{Call, Kind, Method, Node, Observed, Operand, Source, Thread, Value};

impl Parser {
    pub(super) fn call(&mut self, tokens: &mut Tokens<'_>, text: &str) -> Parsed<()> {
        let first = tokens.name()?;
        let (register, name) =
            if tokens.take("=") { (Some(first), tokens.name()?) } else { (None, first) };
        let method = self.method(name, tokens)?;
        let gives_word = match method {
            Method::Read { object } => Some(!self.program.is_wide(object)),
            Method::Cas { .. } => Some(true),
            Method::Submit { .. } | Method::Receive { .. } => Some(false),
            _ => None,
        };
        let result = match (register, gives_word) {
            (Some(register), Some(gives_word)) => Some(self.new_register(register, gives_word)?),
            (None, None) => None,
            (Some(_), None) => return Err(format!("`{name}` has no result")),
            (None, Some(_)) => {
                return Err(format!("`{name}` has a result. Write `a = {name} ...`"));
            }
        };
        self.program.threads.last_mut().expect("a thread has begun").calls.push(Call {
            method,
            result,
            text: text.into(),
        });
        Ok(())
    }

    fn method(&self, name: &str, tokens: &mut Tokens<'_>) -> Parsed<Method> {
        let here = self.thread().node;
        let is_local = |kind: &Kind| matches!(*kind, Kind::Location { node, .. } if node == here);
        let is_variable = |kind: &Kind| is_local(kind) || matches!(kind, Kind::Shared { .. });
        let is_location = |kind: &Kind| matches!(kind, Kind::Location { .. });
        let is_ring = |kind: &Kind| matches!(kind, Kind::Ring { .. });
        let (local, variable) = (
            "a location of this thread's node",
            "a shared variable or a location of this thread's node",
        );
        Ok(match name {
            "write" => {
                let object = self.object(tokens, variable, is_variable)?;
                Method::Write { object, value: self.operand_for(object, tokens)? }
            }
            "read" => Method::Read { object: self.object(tokens, variable, is_variable)? },
            "cas" => {
                let is_word = |kind: &Kind| {
                    is_local(kind) && matches!(kind, Kind::Location { initial: Value::Word(_), .. })
                };
                let object =
                    self.object(tokens, "a one-word location of this thread's node", is_word)?;
                Method::Cas {
                    object,
                    expected: self.operand_for(object, tokens)?,
                    new: self.operand_for(object, tokens)?,
                }
            }
            "mfence" => Method::MemoryFence,
            "put" => {
                let to = self.object(tokens, "a location", is_location)?;
                let from = if tokens.is_at_name() {
                    Source::Location(self.object(tokens, local, is_local)?)
                } else {
                    Source::Constant(tokens.value()?)
                };
                match &from {
                    Source::Location(from) => self.check_fits(to, self.program.initial(*from))?,
                    Source::Constant(value) => self.check_fits(to, Some(value))?,
                }
                Method::Put { to, from, work: work(tokens)? }
            }
            "get" => {
                let (to, from) = (
                    self.object(tokens, local, is_local)?,
                    self.object(tokens, "a location", is_location)?,
                );
                self.check_fits(to, self.program.initial(from))?;
                Method::Get { to, from, work: work(tokens)? }
            }
            "wait" => Method::Wait { work: self.known_work(tokens.name()?)? },
            "poll" => Method::Poll { node: self.pollable(self.node(tokens)?)? },
            "rfence" => Method::RemoteFence { node: self.node(tokens)? },
            "broadcast" => {
                let object = self.object(tokens, "a shared variable", |kind| {
                    matches!(kind, Kind::Shared { .. })
                })?;
                Method::Broadcast { object, nodes: self.nodes(tokens)?, work: work(tokens)? }
            }
            "gfence" => Method::GlobalFence { nodes: self.nodes(tokens)? },
            "barrier" => Method::Barrier {
                object: self
                    .object(tokens, "a barrier", |kind| matches!(kind, Kind::Barrier { .. }))?,
            },
            "submit" => Method::Submit {
                object: self.object(tokens, "a ring", is_ring)?,
                value: self.message(tokens)?,
            },
            "receive" => Method::Receive { object: self.object(tokens, "a ring", is_ring)? },
            "node" | "shared" | "ring" => {
                return Err("declarations come before the first thread".into());
            }
            _ => {
                return Err(format!("there is no call {name:?}. docs/memory-model.md lists them"));
            }
        })
    }

    fn thread(&self) -> &Thread {
        self.program.threads.last().expect("a thread has begun")
    }

    fn new_register(&mut self, name: &str, holds_word: bool) -> Parsed<usize> {
        self.check_unused(name)?;
        let register = self.registers.len();
        self.registers.push((self.program.threads.len(), holds_word));
        self.program.registers.push(name.into());
        self.program.observed.push(Observed::Register(register));
        Ok(register)
    }

    fn object(
        &self,
        tokens: &mut Tokens<'_>,
        what: &str,
        suits: impl Fn(&Kind) -> bool,
    ) -> Parsed<usize> {
        let name = tokens.name()?;
        if self.find_register(name).is_some() {
            return Err(format!("{name} is a register, not {what}"));
        }
        let object = self.find_object(name)?;
        if suits(&self.program.objects[object].kind) {
            Ok(object)
        } else {
            Err(format!("{name} is not {what}"))
        }
    }

    fn message(&self, tokens: &mut Tokens<'_>) -> Parsed<Operand> {
        if !tokens.is_at_name() {
            return match tokens.value()? {
                value @ (Value::Word(_) | Value::Tuple(_)) => Ok(Operand::Constant(value)),
                other => Err(format!("{other} cannot be written")),
            };
        }
        let name = tokens.name()?;
        let register = self
            .find_register(name)
            .filter(|&register| self.registers[register] == (self.program.threads.len(), true));
        register
            .map(Operand::Register)
            .ok_or_else(|| format!("{name} is not a register of this thread that holds a word"))
    }

    fn operand_for(&self, object: usize, tokens: &mut Tokens<'_>) -> Parsed<Operand> {
        let operand = self.message(tokens)?;
        self.check_fits(
            object,
            Some(if let Operand::Constant(value) = &operand { value } else { &Value::Word(0) }),
        )?;
        Ok(operand)
    }

    fn check_fits(&self, object: usize, value: Option<&Value>) -> Parsed<()> {
        match (self.program.initial(object), value) {
            (Some(Value::Word(_)), Some(Value::Word(_))) => Ok(()),
            (Some(Value::Tuple(old)), Some(Value::Tuple(new))) if old.len() == new.len() => Ok(()),
            _ => Err(format!(
                "the value is not of the size that {} holds",
                self.program.objects[object].name
            )),
        }
    }

    /// The nodes that are listed, or else all but this thread's.
    fn nodes(&self, tokens: &mut Tokens<'_>) -> Parsed<Vec<Node>> {
        let mut nodes = Vec::new();
        while tokens.peek().is_some_and(|token| token != "@") {
            nodes.push(self.node(tokens)?);
        }
        if nodes.is_empty() {
            nodes.extend(self.program.nodes.iter().filter(|&&node| node != self.thread().node));
        }
        nodes.sort_unstable();
        nodes.dedup();
        Ok(nodes)
    }

    fn known_work(&self, name: &str) -> Parsed<String> {
        let known = self.thread().calls.iter().any(|call| call.method.work() == Some(name));
        if known {
            Ok(name.into())
        } else {
            Err(format!("no earlier call of this thread is marked @{name}"))
        }
    }

    fn pollable(&self, node: Node) -> Parsed<Node> {
        let unpolled = self.thread().calls.iter().map(|call| match call.method {
            Method::Put { to: remote, .. } | Method::Get { from: remote, .. } => {
                i32::from(self.program.home(remote) == Some(node))
            }
            Method::Poll { node: polled } => -i32::from(polled == node),
            _ => 0,
        });
        if unpolled.sum::<i32>() > 0 {
            Ok(node)
        } else {
            Err(format!("no put or get towards node {node} is left to poll"))
        }
    }
}

fn work(tokens: &mut Tokens<'_>) -> Parsed<Option<String>> {
    tokens.take("@").then(|| tokens.name().map(String::from)).transpose()
}
