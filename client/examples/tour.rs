//! Stores an object, reads it back whole and in part, lists it and deletes it.
//!
//! Start a cluster with `regrow dev`, then run `cargo run -p regrow-client --example tour`.

use regrow_client::{Client, Error};

#[tokio::main]
async fn main() -> Result<(), Error> {
    let client = Client::from_env()?;
    client.ensure_bucket("tour").await?;

    let text = "Lost shards grow back.\n".repeat(500_000);
    let put = client.put("tour", "notes/motto.txt").content_type("text/plain");
    let info = put.on_progress(|bytes| println!("stored {bytes} bytes")).send(text.as_bytes()).await?;
    println!("{} is in {}, with digest {}", info.key, info.profile, info.digest);

    let whole = client.get("tour", &info.key).await?.bytes().await?;
    assert_eq!(whole, text);
    let words = client.get("tour", &info.key).await?.range(12..21)?.bytes().await?;
    println!("bytes 12 to 20 are {words:?}");

    for object in client.list("tour").prefix("notes/").page().await?.objects {
        println!("listed {} of {} bytes", object.key, object.size);
    }
    client.delete("tour", &info.key).await?;
    Ok(())
}
