//! The server's commands, as its COMMAND DOCS describes them.

use std::collections::BTreeMap;
use std::io::{self, Write};

use locokv_client::{Client, Command, Error, Reply};

use crate::exit::{ExitStatus, Fatal};
use crate::format::printable;

const LINE_WIDTH: usize = 78;

/// By name in capitals, such as `CLIENT LIST`.
#[derive(Default)]
pub struct Manual(BTreeMap<String, Page>);

struct Page {
    syntax: String,
    summary: String,
    group: String,
}

/// A map, which RESP2 gives as its keys and values by turns.
#[derive(Clone, Copy)]
struct Fields<'a>(&'a Reply);

pub async fn show(client: &mut Client, topic: &[String]) -> Result<ExitStatus, Fatal> {
    write!(io::stdout(), "{}", Manual::fetch(client).await?.help(&topic.join(" "))?)?;
    Ok(ExitStatus::Done)
}

impl Manual {
    pub async fn fetch(client: &mut Client) -> Result<Self, Error> {
        let mut manual = Self::default();
        manual.add(Fields(&client.query(&Command::from_iter(["COMMAND", "DOCS"])).await?));
        Ok(manual)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The words that can stand last in `line`, which ends in the start of one.
    pub fn complete(&self, line: &str) -> Vec<&str> {
        let line = line.trim_start().to_uppercase();
        let (start, count) =
            (line.rfind(' ').map_or(0, |space| space + 1), line.matches(' ').count());
        let names = self
            .0
            .keys()
            .filter(|name| name.starts_with(&line) && name.matches(' ').count() == count);
        names.map(|name| &name[start..]).collect()
    }

    /// The arguments of the command that is all of `line`.
    pub fn syntax(&self, line: &str) -> Option<&str> {
        self.0.get(&line.trim().to_uppercase()).map(|page| &*page.syntax)
    }

    /// The pages of a command and its subcommands, or the list of commands.
    pub fn help(&self, topic: &str) -> Result<String, String> {
        if topic.is_empty() {
            return Ok(self.contents());
        }
        let (name, inside) = (topic.to_uppercase(), topic.to_uppercase() + " ");
        let pages =
            self.0.iter().filter(|(known, _)| **known == name || known.starts_with(&inside));
        let text: String = pages
            .map(|(name, page)| {
                format!("{}\n    {}\n", format!("{name} {}", page.syntax).trim_end(), page.summary)
            })
            .collect();
        if text.is_empty() {
            Err(format!("the server has no command {topic:?}. `help` lists them"))
        } else {
            Ok(text)
        }
    }

    fn contents(&self) -> String {
        let mut groups = BTreeMap::<_, Vec<String>>::new();
        for (name, page) in self.0.iter().filter(|(name, _)| !name.contains(' ')) {
            let lines = groups.entry(&page.group).or_default();
            match lines.last_mut().filter(|line| line.len() + name.len() < LINE_WIDTH) {
                Some(line) => *line += &format!(" {name}"),
                None => lines.push(format!("    {name}")),
            }
        }
        let text: String = groups
            .iter()
            .map(|(group, lines)| format!("{group}\n{}\n", lines.join("\n")))
            .collect();
        text + "\n`help SET` describes a command.\n"
    }

    fn add(&mut self, commands: Fields<'_>) {
        for (name, page) in commands.pairs() {
            let syntax =
                page.get("arguments").map_or(String::new(), |arguments| sequence(arguments, " "));
            self.0.insert(
                name.replace('|', " ").to_uppercase(),
                Page { syntax, summary: page.text("summary"), group: page.text("group") },
            );
            page.get("subcommands").into_iter().for_each(|subcommands| self.add(subcommands));
        }
    }
}

impl<'a> Fields<'a> {
    fn items(self) -> &'a [Reply] {
        if let Reply::Array(items) = self.0 { items } else { &[] }
    }

    fn pairs(self) -> impl Iterator<Item = (String, Fields<'a>)> {
        self.items().as_chunks().0.iter().map(|[name, value]| (text_of(name), Fields(value)))
    }

    fn get(self, wanted: &str) -> Option<Fields<'a>> {
        self.pairs().find_map(|(name, value)| (name == wanted).then_some(value))
    }

    fn text(self, name: &str) -> String {
        self.get(name).map_or(String::new(), |value| text_of(value.0))
    }
}

fn text_of(reply: &Reply) -> String {
    printable(&reply.clone().parse::<String>().unwrap_or_default())
}

fn sequence(arguments: Fields<'_>, separator: &str) -> String {
    arguments
        .items()
        .iter()
        .map(|argument| spell(Fields(argument)))
        .collect::<Vec<_>>()
        .join(separator)
}

fn spell(argument: Fields<'_>) -> String {
    let has = |flag| {
        argument
            .get("flags")
            .is_some_and(|flags| flags.items().iter().any(|given| text_of(given) == flag))
    };
    let body = match (&*argument.text("type"), argument.get("arguments")) {
        ("pure-token", _) => String::new(),
        (kind, Some(parts)) => sequence(parts, if kind == "oneof" { " | " } else { " " }),
        _ => argument.text("name"),
    };
    let text =
        format!("{} {body}{}", argument.text("token"), if has("multiple") { " ..." } else { "" });
    if has("optional") { format!("[{}]", text.trim()) } else { text.trim().into() }
}
