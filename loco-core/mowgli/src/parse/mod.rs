//! The text of a litmus program. `docs/memory-model.md` describes it.

mod call;
mod parser;
mod tokens;

use crate::program::{Claim, Kind, Method, Object, Observed, Program, Thread, Value, Verdict};
use parser::Parser;
use tokens::{Parsed, Tokens};

/// Far more than can be checked. It keeps parsing quick, whatever the file.
const MAX_LINES: usize = 1000;
const MAX_LINE_BYTES: usize = 1000;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct ParseError {
    line: usize,
    problem: String,
}

pub fn parse(text: &str) -> Result<Program, ParseError> {
    let (mut parser, mut last) = (Parser::default(), 1);
    for (content, line) in text.trim_start_matches('\u{feff}').lines().zip(1..) {
        let content = content.split('#').next().unwrap_or_default().trim();
        let outcome = match content {
            _ if line > MAX_LINES || content.len() > MAX_LINE_BYTES => {
                Err("the program is far too large to check".into())
            }
            "" => Ok(()),
            _ => parser.line(content, line),
        };
        outcome.map_err(|problem| ParseError { line, problem })?;
        last = line;
    }
    if parser.lines.is_empty() {
        return Err(ParseError {
            line: last,
            problem: "the program has no thread that does anything".into(),
        });
    }
    parser.check_calls()?;
    Ok(parser.program)
}

impl Parser {
    fn line(&mut self, text: &str, line: usize) -> Parsed<()> {
        let tokens = &mut Tokens::new(text);
        let claim = [
            ("allowed", Claim::Allowed),
            ("forbidden", Claim::Forbidden),
            ("always", Claim::Always),
        ];
        if let Some((_, claim)) = claim.into_iter().find(|(keyword, _)| tokens.take(keyword)) {
            let condition = self.condition(tokens)?;
            self.program.verdicts.push(Verdict { claim, condition, line, text: text.into() });
        } else if tokens.take("observe") {
            while tokens.peek().is_some() {
                self.observe(tokens.name()?)?;
            }
        } else if tokens.take("thread") {
            tokens.expect("on")?;
            let node = self.node(tokens)?;
            tokens.take(":");
            self.program.threads.push(Thread { node, calls: Vec::new() });
        } else if self.program.threads.is_empty() {
            self.declaration(tokens)?;
        } else {
            self.call(tokens, text)?;
            self.lines.push(line);
        }
        tokens.end()
    }

    fn declaration(&mut self, tokens: &mut Tokens<'_>) -> Parsed<()> {
        match tokens.name()? {
            "node" => {
                let node = tokens.number("a node's number")?;
                if self.program.nodes.contains(&node) {
                    return Err(format!("node {node} is declared twice"));
                }
                self.program.nodes.push(node);
                tokens.take(":");
                self.variables(tokens, |initial| Kind::Location { node, initial })
            }
            "shared" => self.variables(tokens, |initial| Kind::Shared { initial }),
            "barrier" => self
                .declare(tokens.name()?, Kind::Barrier { transitive: tokens.take("transitive") }),
            "ring" => self.declare(tokens.name()?, Kind::Ring { weak: tokens.take("weak") }),
            other => Err(format!("expected node, shared, barrier, ring or thread, not {other:?}")),
        }
    }

    fn variables(&mut self, tokens: &mut Tokens<'_>, kind: impl Fn(Value) -> Kind) -> Parsed<()> {
        while tokens.peek().is_some() {
            let name = tokens.name()?;
            match kind(if tokens.take("=") { tokens.value()? } else { Value::Word(0) }) {
                kind @ (Kind::Location { initial: Value::Word(_) | Value::Tuple(_), .. }
                | Kind::Shared { initial: Value::Word(_) }) => {
                    self.declare(name, kind)?;
                }
                _ => return Err(format!("{name} cannot hold that kind of value")),
            }
        }
        Ok(())
    }

    fn declare(&mut self, name: &str, kind: Kind) -> Parsed<()> {
        self.check_unused(name)?;
        self.program.objects.push(Object { name: name.into(), kind });
        Ok(())
    }

    fn condition(&mut self, tokens: &mut Tokens<'_>) -> Parsed<Vec<(usize, Value)>> {
        let mut condition = Vec::new();
        while condition.is_empty() || tokens.peek().is_some() {
            let place = self.observe(tokens.name()?)?;
            tokens.expect("=")?;
            condition.push((place, tokens.value()?));
        }
        Ok(condition)
    }

    /// The place of a register or location in an outcome.
    fn observe(&mut self, name: &str) -> Parsed<usize> {
        let observed = match self.find_register(name) {
            Some(register) => Observed::Register(register),
            None => match self.find_object(name)? {
                object if self.program.home(object).is_some() => Observed::Final(object),
                _ => return Err(format!("{name} has no one final value. Read it into a register")),
            },
        };
        let known = self.program.observed.iter().position(|&other| other == observed);
        self.program.observed.extend(known.is_none().then_some(observed));
        Ok(known.unwrap_or(self.program.observed.len() - 1))
    }

    /// The rules that involve several threads.
    fn check_calls(&self) -> Result<(), ParseError> {
        let program = &self.program;
        let polls =
            !program.threads_that(|method| matches!(method, Method::Poll { .. })).is_empty();
        let has_other_libraries = (0..program.objects.len())
            .any(|object| program.home(object).is_none() || program.is_wide(object));
        let rounds = |thread: usize, barrier| {
            program.threads[thread]
                .calls
                .iter()
                .filter(
                    |call| matches!(call.method, Method::Barrier { object } if object == barrier),
                )
                .count()
        };
        for (call, &line) in
            program.threads.iter().flat_map(|thread| &thread.calls).zip(&self.lines)
        {
            let problem = match call.method {
                Method::Poll { .. } if has_other_libraries => {
                    "RDMA-tso, which has `poll`, cannot be combined with other libraries"
                }
                Method::Wait { .. } | Method::GlobalFence { .. } if polls => {
                    "RDMA-tso, which has `poll`, has no `wait` or `gfence`"
                }
                Method::Submit { object, .. } if program.writers(object).len() > 1 => {
                    "only one thread may submit to a ring"
                }
                Method::Barrier { object }
                    if program
                        .participants(object)
                        .windows(2)
                        .any(|pair| rounds(pair[0], object) != rounds(pair[1], object)) =>
                {
                    "the threads of a barrier must call it equally often"
                }
                _ => continue,
            };
            return Err(ParseError { line, problem: problem.into() });
        }
        Ok(())
    }
}
