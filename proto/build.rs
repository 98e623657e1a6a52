//! Generates the gRPC code with protox, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;
use protox::prost_reflect::prost_types::DescriptorProto;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=regrow");
    let files = ["common", "report", "node", "access", "objects", "admin", "catalog"]
        .map(|name| format!("regrow/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    let messages: Vec<_> = descriptors.file.iter().flat_map(|file| &file.message_type).collect();
    let implement = |message: &&DescriptorProto| {
        let nesting = nesting(message, &messages);
        format!("impl Nested for v1::{} {{ const NESTING: Nesting = {nesting}; }}\n", message.name())
    };
    fs::write(out.join("nesting.rs"), messages.iter().map(implement).collect::<String>())?;

    let mut builder = tonic_prost_build::configure()
        .codec_path("crate::wire::Codec")
        .btree_map(".")
        .bytes(".regrow.v1.Frame.data")
        .bytes(".regrow.v1.RaftEntry.command")
        .bytes(".regrow.v1.WriteShardRequest.data");
    let reports = descriptors.file.iter().filter(|file| file.name().ends_with("report.proto"));
    for message in reports.flat_map(|file| &file.message_type) {
        builder = builder.message_attribute(
            format!(".regrow.v1.{}", message.name()),
            "#[derive(serde::Serialize)] #[non_exhaustive]",
        );
    }
    Ok(builder.compile_fds(descriptors)?)
}

/// A message's `wire::Nesting`, as Rust.
fn nesting(message: &DescriptorProto, all: &[&DescriptorProto]) -> String {
    let inner = message.field.iter().filter_map(|field| {
        let mut path = field.type_name().strip_prefix(".regrow.v1.")?.split('.');
        let outermost = path.next().and_then(|name| all.iter().find(|message| message.name() == name))?;
        let kind =
            path.try_fold(*outermost, |outer, name| outer.nested_type.iter().find(|kind| kind.name() == name))?;
        Some(format!("({}, {}),", field.number(), nesting(kind, all)))
    });
    format!("Nesting(&[{}])", inner.collect::<String>())
}
