//! The `regrow` program: every daemon and every client command.

mod address;
mod admin;
mod allocator;
mod certs;
mod cluster_secret;
mod credentials;
mod daemons;
mod demo;
mod dev;
mod expiry;
mod gateway;
mod input;
mod local;
mod manual;
mod objects;
mod output;
mod own_certificate;
mod ping;
mod plan;
mod reload;
mod secrets;
mod server;
mod settings;
mod signals;
mod values;

use std::{io, process::ExitCode};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use crate::{settings::Global, signals::Role};

/// An object store whose lost shards grow back from small helper products.
///
/// Settings come from a TOML file (--config), REGROW_* variables and flags, in rising order. Wherever a file is
/// named, - stands for standard input or output.
#[derive(Parser)]
#[command(name = "regrow", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_help_heading = "Options of every command")]
    global: Global,
}

#[derive(Subcommand)]
enum Command {
    /// Run all that one host needs: a node for each disk, a coordinator and an S3 endpoint
    Server(server::Args),
    /// Start a cluster, store a file, kill nodes, watch the repair and verify
    Demo(demo::Args),
    /// Run a local cluster, one process a node, until interrupted
    Dev(dev::Args),
    /// Run a coordinator
    Coordinator(daemons::CoordinatorArgs),
    /// Run a storage node
    Node(daemons::NodeArgs),
    /// Run an S3 endpoint, for the keys of `regrow key` and the one in REGROW_S3_ACCESS_KEY and REGROW_S3_SECRET_KEY
    Gateway(gateway::Args),
    /// Make a bucket
    Mb(objects::buckets::MakeArgs),
    /// Remove an empty bucket
    Rb(objects::buckets::RemoveArgs),
    /// Store a file, standard input or a folder
    Put(objects::put::Args),
    /// Fetch an object, or all under a prefix
    Get(objects::get::Args),
    /// Make a prefix like a local folder, or a local folder like a prefix
    Sync(objects::sync::Args),
    /// Copy an object, or all under a prefix, within the cluster
    Cp(objects::copy::Args),
    /// Add up the objects and bytes of buckets, or under a prefix
    Du(objects::usage::Args),
    /// List buckets, or the objects under a prefix
    Ls(objects::show::ListArgs),
    /// Describe an object
    Stat(objects::show::StatArgs),
    /// Delete an object, or all under a prefix
    Rm(objects::remove::Args),
    /// Show the cluster's health, nodes and repairs
    Status(admin::status::Args),
    /// Work out what a profile costs, or list the profiles that suit a cluster
    Plan(plan::Args),
    /// Read and check every shard now, and repair what is damaged
    Scrub(admin::reshape::Waiting),
    /// Move all shards off a node or a host
    Drain(admin::reshape::DrainArgs),
    /// Remove a node or a host for good, unless that would lose data
    Forget(admin::reshape::Nodes),
    /// Raise n for stored objects, from helper products alone
    Widen(admin::reshape::WidenArgs),
    /// Move stored objects to another profile, while they are in use
    Recode(admin::recode::Args),
    /// Rebuild a lost or outdated catalog from the nodes
    Recover(admin::catalog::RecoverArgs),
    /// List, publish or discard the objects of which a recovery could not tell whether they were deleted
    #[command(subcommand)]
    Undecided(admin::undecided::Command),
    /// Export or import the catalog, or change its members
    #[command(subcommand)]
    Catalog(admin::catalog::Command),
    /// Make, list and remove the S3 keys of applications
    #[command(subcommand)]
    Key(admin::keys::Command),
    /// Make the one file that gives all hosts their tokens and certificates
    ClusterSecret(cluster_secret::Args),
    /// Make a folder with all that an operator or an application needs to connect
    Credentials(admin::connection::Args),
    /// Make a cluster's certificates as files of their own
    Certs(certs::Args),
    /// Make a cluster's tokens as files of their own
    Secrets(secrets::Args),
    /// Check that a daemon is serving
    Ping(ping::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the reference of all commands, or write their man pages
    Manual(manual::Args),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let runtime = runtime_for(&cli.command);
    let outcome = runtime.map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(cli));
        // A read of standard input cannot be interrupted, and must not keep the process alive.
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read the output has seen enough, as `head` does.
        Err(error)
            if error.downcast_ref().is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::from(141)
        }
        Err(error) => {
            output::complain(&format!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn runtime_for(command: &Command) -> io::Result<tokio::runtime::Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    // A node does half of its work on blocking threads. More async ones would mostly wake each other.
    if matches!(command, Command::Node(_)) {
        builder.worker_threads(std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2)));
    }
    builder.enable_all().max_blocking_threads(128).build()
}

async fn run(Cli { command, global }: Cli) -> Result<()> {
    let is_daemon =
        matches!(command, Command::Server(_) | Command::Coordinator(_) | Command::Node(_) | Command::Gateway(_));
    let stop = signals::stop_token(if is_daemon { Role::Daemon } else { Role::Command })?;
    match command {
        Command::Server(args) => server::run(args, &global, stop).await,
        Command::Coordinator(args) => daemons::coordinator(args, &global, stop).await,
        Command::Node(args) => daemons::node(args, &global, stop).await,
        Command::Gateway(args) => gateway::run(args, &global, stop).await,
        Command::Dev(args) => dev::run(args, &global, stop).await,
        // Dropping a command removes its temporary files and ends its child processes.
        command => {
            stop.run_until_cancelled(run_to_end(command, &global)).await.unwrap_or_else(|| anyhow::bail!("interrupted"))
        }
    }
}

async fn run_to_end(command: Command, global: &Global) -> Result<()> {
    match command {
        Command::Demo(args) => demo::run(args, global).await,
        Command::Mb(args) => objects::buckets::make(args, global).await,
        Command::Rb(args) => objects::buckets::remove(args, global).await,
        Command::Put(args) => objects::put::run(args, global).await,
        Command::Get(args) => objects::get::run(args, global).await,
        Command::Sync(args) => objects::sync::run(args, global).await,
        Command::Cp(args) => objects::copy::run(args, global).await,
        Command::Du(args) => objects::usage::run(args, global).await,
        Command::Manual(args) => manual::run(args, Cli::command()),
        Command::Ls(args) => objects::show::list(args, global).await,
        Command::Stat(args) => objects::show::stat(args, global).await,
        Command::Rm(args) => objects::remove::run(args, global).await,
        Command::Status(args) => admin::status::run(args, global).await,
        Command::Plan(args) => plan::run(args, global),
        Command::Scrub(args) => admin::reshape::scrub(args, global).await,
        Command::Drain(args) => admin::reshape::drain(args, global).await,
        Command::Forget(args) => admin::reshape::forget(args, global).await,
        Command::Widen(args) => admin::reshape::widen(args, global).await,
        Command::Recode(args) => admin::recode::run(args, global).await,
        Command::Recover(args) => admin::catalog::recover(args, global).await,
        Command::Undecided(command) => admin::undecided::run(command, global).await,
        Command::Catalog(command) => admin::catalog::run(command, global).await,
        Command::Key(command) => admin::keys::run(command, global).await,
        Command::ClusterSecret(args) => cluster_secret::run(args, global),
        Command::Credentials(args) => admin::connection::run(args, global).await,
        Command::Certs(args) => certs::run(args, global),
        Command::Secrets(args) => secrets::run(args, global),
        Command::Ping(args) => ping::run(args, global).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "regrow", &mut script);
            output::line(String::from_utf8_lossy(&script))
        }
        _ => unreachable!("a daemon handles its own shutdown"),
    }
}
