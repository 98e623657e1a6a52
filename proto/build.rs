//! Generates the gRPC code with protox, so that building needs no `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=regrow");
    let files = ["common", "report", "node", "objects", "admin"].map(|name| format!("regrow/v1/{name}.proto"));
    let descriptors = protox::compile(files, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;

    let mut builder = tonic_prost_build::configure()
        .btree_map(".")
        .bytes(".regrow.v1.Frame.data")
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
