//! The command line.

use clap::error::ErrorKind;
use clap::parser::ValueSource;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum, value_parser};
use clap_complete::Shell;
use loco_core::{FabricKind, Window};
use serde::Serialize;

use crate::login::Login;
use crate::record::MIN_VALUE_BYTES;

const EXAMPLES: &str = "Examples:
  locokv-ycsb --workload mixed
  locokv-ycsb --workload read --distribution uniform --nodes host1:6379,host2:6379 --json
  locokv-ycsb --workload b --rate 200000           latency at a fixed rate
  locokv-ycsb --workload zadd --keys 1 --members 1000000
  locokv-ycsb --native --fabric tcp --window 3     the store itself, with no server

It writes only keys that start with \"ycsb:\", and leaves them in place.
The exit status is 1 if any command failed or any value was missing or wrong.";

const NATIVE: &str = "Options of --native";
const LOCAL_CLUSTER: [&str; 3] = ["127.0.0.1:6379", "127.0.0.1:6380", "127.0.0.1:6381"];

/// Loads LocoKV, Redis or Redis Cluster, checks every value read, and reports speed and latency.
#[derive(Clone, Parser)]
#[command(name = "locokv-ycsb", version, after_help = EXAMPLES)]
#[command(args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
pub struct Options {
    /// The mix of operations
    #[arg(long, value_enum, ignore_case = true, default_value_t = Workload::Mixed)]
    pub workload: Workload,
    /// How keys are chosen
    #[arg(long, value_enum, ignore_case = true, default_value_t = Distribution::Zipfian, default_value_ifs = [("workload", "d", "latest"), ("workload", "D", "latest")])]
    pub distribution: Distribution,
    /// The servers. One node of a Redis Cluster stands for all its primaries
    #[arg(
        long,
        value_name = "HOST:PORT,...",
        value_delimiter = ',', value_parser = parse_node,
        default_values = LOCAL_CLUSTER
    )]
    pub nodes: Vec<String>,
    /// How long to measure
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..))]
    pub seconds: u32,
    /// How many keys there are. Each is 16 bytes long
    #[arg(long, value_name = "N", default_value_t = 100_000, default_value_if("native", "true", "524288"), value_parser = value_parser!(u32).range(1..))]
    pub keys: u32,
    /// The length of each value, in bytes
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u32).range(MIN_VALUE_BYTES as i64..=512 << 20))]
    pub value_size: u32,
    /// How many members each hash, set, sorted set, list or stream has. Each is 16 bytes long
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..=1 << 30))]
    pub members: u32,
    /// Make the members of sets or lists integers of up to 31 bits
    #[arg(long)]
    pub integers: bool,
    /// What the keys of --workload expire hold [default: string]
    #[arg(long = "type", value_name = "TYPE", value_enum, ignore_case = true)]
    pub expiring_type: Option<DataType>,
    /// Commands in flight on each connection
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = value_parser!(u16).range(1..))]
    pub window: u16,
    /// Connections in all, spread over the nodes
    #[arg(long, value_name = "N", default_value_t = 24, value_parser = value_parser!(u16).range(1..))]
    pub connections: u16,
    /// Threads that share the connections
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u8).range(1..))]
    pub threads: u8,
    /// Offer this many operations a second, and count latency from when each was due
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub rate: Option<u32>,
    /// Use the keys of an earlier run instead of writing them all first
    #[arg(long)]
    pub no_prefill: bool,
    /// Repeat the choice of keys of an earlier run [default: random]
    #[arg(long, value_name = "N")]
    pub seed: Option<u32>,
    /// Print the report as one line of JSON
    #[arg(long)]
    pub json: bool,
    /// Be the nodes of a store, and load it with no RESP: 8-byte keys and values, 524288 keys by
    /// default. --threads is for each node, and --window for each thread
    #[arg(long, conflicts_with_all = ["value_size", "connections", "rate", "no_prefill"])]
    pub native: bool,
    /// shm, tcp, or verbs in a build with the rdma feature
    #[arg(long, default_value_t, requires = "native", help_heading = NATIVE)]
    pub fabric: FabricKind,
    /// How many nodes this process runs
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..=64), requires = "native", help_heading = NATIVE)]
    pub local_nodes: u8,
    /// Run only the Nth of the peers in --nodes, with the secret in LOCOKV_SECRET
    #[arg(long, value_name = "N", requires_all = ["native", "nodes"], conflicts_with = "local_nodes", help_heading = NATIVE)]
    pub node_id: Option<u8>,
    #[command(flatten)]
    pub login: Login,
    #[command(subcommand)]
    pub action: Option<Action>,
}

#[derive(Clone, Subcommand)]
pub enum Action {
    /// Print a script that completes this program's options
    Completions { shell: Shell },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Workload {
    /// Only GET
    Read,
    /// Half GET, half SET
    Mixed,
    /// Only SET, of keys that exist
    #[value(alias = "update")]
    Write,
    /// Only SET, of new keys
    Insert,
    /// Only INCR, all of the key ycsb:counter
    Incr,
    /// YCSB's A: half reads, half updates
    A,
    /// YCSB's B: 95% reads, 5% updates
    B,
    /// YCSB's C: only reads
    C,
    /// YCSB's D: 95% reads of the latest keys, 5% inserts
    D,
    #[value(hide = true)]
    E,
    /// YCSB's F: half reads, half reads that are followed by an update
    F,
    /// HGET of a field
    Hget,
    /// HSET of a new value for a field
    Hset,
    /// SISMEMBER of a member
    Sismember,
    /// Half SADD of a new member, half SREM of it
    Sadd,
    /// ZSCORE of a member
    Zscore,
    /// ZRANK of a member
    Zrank,
    /// ZADD of a new score for a member
    Zadd,
    /// LINDEX of any index
    Lindex,
    /// Half LPUSH, half RPOP
    Lpush,
    /// XADD, with a MAXLEN of --members
    Xadd,
    /// APPEND of one byte
    Append,
    /// GETRANGE of eight bytes
    Getrange,
    /// GETBIT of any bit
    Getbit,
    /// SETBIT that flips a bit, and SETBIT that flips it back
    Setbit,
    /// EXPIRE, with a new time of 11 to 23 days
    Expire,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DataType {
    String,
    Hash,
    Set,
    Zset,
    List,
    Stream,
}

impl DataType {
    /// The letter that follows `ycsb:` in its keys.
    pub fn tag(self) -> u8 {
        match self {
            Self::String => b'b',
            Self::Hash => b'h',
            Self::Set => b's',
            Self::Zset => b'z',
            Self::List => b'l',
            Self::Stream => b'x',
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Distribution {
    /// All keys alike
    Uniform,
    /// Theta 0.99, with the popular keys scattered
    Zipfian,
    /// Theta 0.99, with the newest key the most popular
    Latest,
}

impl Options {
    /// Reads the command line, and exits if it is wrong.
    pub fn read() -> Self {
        let mut command = Self::command();
        let matches = command.get_matches_mut();
        let options = Self::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
        let is_given = |id: &&str| matches.value_source(id) == Some(ValueSource::CommandLine);
        if options.workload == Workload::Incr
            && let Some(id) = ["keys", "value_size", "distribution"].into_iter().find(is_given)
        {
            let flag = id.replace('_', "-");
            let message = format!("--workload incr raises one counter, so it takes no --{flag}");
            command.error(ErrorKind::ArgumentConflict, message).exit();
        }
        let takes_integers = matches!(options.data_type(), Some(DataType::Set | DataType::List));
        for (id, applies, message) in [
            (
                "members",
                options.has_members(),
                "--members is for hashes, sets, sorted sets, lists and streams",
            ),
            ("value_size", options.has_sized_values(), "--value-size is for strings and hashes"),
            ("integers", takes_integers, "--integers is for sets and lists"),
            (
                "expiring_type",
                options.workload == Workload::Expire,
                "--type is for --workload expire",
            ),
        ] {
            if is_given(&id) && !applies {
                command.error(ErrorKind::ArgumentConflict, message).exit();
            }
        }
        options
    }

    /// `None` for the workloads of GET, SET and INCR.
    pub fn data_type(&self) -> Option<DataType> {
        Some(match self.workload {
            Workload::Hget | Workload::Hset => DataType::Hash,
            Workload::Sismember | Workload::Sadd => DataType::Set,
            Workload::Zscore | Workload::Zrank | Workload::Zadd => DataType::Zset,
            Workload::Lindex | Workload::Lpush => DataType::List,
            Workload::Xadd => DataType::Stream,
            Workload::Append | Workload::Getrange | Workload::Getbit | Workload::Setbit => {
                DataType::String
            }
            Workload::Expire => self.expiring_type.unwrap_or(DataType::String),
            _ => return None,
        })
    }

    pub fn has_members(&self) -> bool {
        !matches!(self.data_type(), None | Some(DataType::String))
    }

    pub fn has_sized_values(&self) -> bool {
        matches!(self.data_type(), None | Some(DataType::String | DataType::Hash))
    }

    pub fn check(&self) -> Result<(), &'static str> {
        if self.workload == Workload::E {
            Err(
                "workload E scans keys in order, and LocoKV keeps them in no order. Choose A, B, C, D or F",
            )
        } else if self.native && self.workload == Workload::Incr {
            Err("--native has no commands, and so no INCR. Use --workload write --keys 1")
        } else if self.native && self.data_type().is_some() {
            Err("--native has no commands, and so no data types. Leave it out, and give --nodes")
        } else if self.workload == Workload::Setbit
            && u64::from(self.value_size) * 8 < u64::from(self.connections) * u64::from(self.window)
        {
            Err("--workload setbit needs a bit for each command in flight. Raise --value-size")
        } else if self.native && usize::from(self.window) > Window::SIZE {
            Err("with --native, --window is at most 128")
        } else if self.native && self.node_id.is_none() && self.nodes != LOCAL_CLUSTER {
            Err(
                "with --native, --nodes lists peers and needs --node-id. For one host, use --local-nodes",
            )
        } else {
            Ok(())
        }
    }
}

fn parse_node(text: &str) -> Result<String, &'static str> {
    let is_address = text
        .rsplit_once(':')
        .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    if is_address { Ok(text.into()) } else { Err("write host:port, such as 127.0.0.1:6379") }
}
