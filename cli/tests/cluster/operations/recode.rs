//! Moving stored objects to another profile.

use std::{
    num::NonZeroU64,
    process::Stdio,
    time::{Duration, Instant},
};

use regrow_client::{Client, Condition, Error, Keys, ObjectInfo, Profile, RecodeProgress};
use regrow_proto::v1::{self, admin_client::AdminClient, begin_recode_response::Outcome};
use rustix::process::{Pid, Signal, kill_process};
use tokio::sync::watch;

use super::recover::{described, recover, switch_catalog};
use crate::{
    chaos::{BUCKET, Workload, rounds},
    harness::{CODED, Cluster, STRIPE, Setup, copy_dir, data, objects, until},
};

const CLAY: &str = "clay:n=6,k=4";
const TRANSFER: &str = "pm-mbr:n=6,k=4,d=5,form=transfer";

/// A recode needs all n nodes, so none may count as suspect just because the machine is busy.
fn patient(nodes: usize) -> Setup {
    Setup::new(nodes).with("suspect_after", "1m")
}

fn profile(spec: &str) -> Profile {
    spec.parse().unwrap()
}

fn in_profile(spec: &str, mut objects: Vec<ObjectInfo>) -> Vec<ObjectInfo> {
    objects.iter_mut().for_each(|object| object.profile = profile(spec));
    objects
}

async fn count_in(cluster: &Cluster, spec: &str) -> usize {
    described(cluster).await.iter().filter(|object| object.profile == profile(spec)).count()
}

/// Puts `data(key, _)` in parts of these sizes, with attributes and a checksum.
async fn put_in_parts(cluster: &Cluster, key: &str, sizes: &[usize]) -> (String, usize) {
    let whole = data(key, sizes.iter().sum());
    let upload = cluster.client.put("b", key).content_type("a/b").metadata("who", "é").multipart().await.unwrap();
    upload.put_part(9000, &b"left out"[..]).await.unwrap();
    let mut rest = &whole[..];
    let mut parts = Vec::new();
    for (number, &size) in (1..).step_by(2).zip(sizes) {
        parts.push((number, upload.put_part(number, rest.split_off(..size).unwrap()).await.unwrap().etag));
    }
    upload.complete(&parts, None).await.unwrap();
    (key.into(), whole.len())
}

#[tokio::test]
async fn only_the_profile_of_an_object_changes_also_after_a_recovery() {
    // Whole copies would keep their profile, and the smallest coded objects are to be moved too.
    let mut cluster = Setup::new(6).with("suspect_after", "4s").with("copies_up_to", 0).start().await;
    let mut all = cluster.fill(5).await;
    all.push(put_in_parts(&cluster, "parts", &[STRIPE + 7, 0, 9000, 0]).await);
    let staged = cluster.client.put("b", "summed").stage(&data("summed", 700)[..]).await.unwrap();
    staged.checksum("crc32", "AAAAAA==").commit().await.unwrap();
    all.push(("summed".into(), 700));
    let before = described(&cluster).await;
    cluster.coordinator.stop().await;
    copy_dir(&cluster.coordinator.dir, &cluster.path("old copy"));
    cluster.coordinator.start().await;
    cluster.until_noticed().await;

    let recode = async |target, spec| cluster.cli(&["recode", target, "--profile", spec, "--json"]).await.json();
    assert_eq!(recode("b/o", TRANSFER).await["objects"], 5);
    assert_eq!(cluster.client.bucket("b").await.unwrap().profile, Profile::default());
    let report = recode("b", TRANSFER).await;
    assert_eq!((&report["objects"], &report["skipped"]), (&2.into(), &5.into()));
    assert_eq!(described(&cluster).await, in_profile(TRANSFER, before.clone()));
    // A narrower profile must win over the wider one in older labels.
    let narrow = "clay:n=5,k=3";
    assert_eq!(recode("b", narrow).await["objects"], 7);

    for catalog in ["old copy", "empty"] {
        switch_catalog(&mut cluster, catalog).await;
        recover(&cluster, &[]).await;
        assert_eq!(described(&cluster).await, in_profile(narrow, before.clone()), "{catalog}");
        assert_eq!(cluster.client.bucket("b").await.unwrap().profile, profile(narrow), "{catalog}");
        cluster.check_all(&all).await;
    }
    let unchanged = Condition::Version(before[0].version.clone());
    cluster.client.put("b", "o0").condition(unchanged).send(&data("o0", CODED)[..]).await.unwrap();
    cluster.check_without(&all, &[&[0, 1]]).await;
}

/// A recode of the bucket `b` that has read the first bytes of its objects, and goes on when it is polled.
async fn stand_still_in_the_copy(client: &Client) -> impl Future<Output = Result<RecodeProgress, Error>> + use<> {
    let (progress, mut watched) = watch::channel(RecodeProgress::default());
    let recode = client.admin().recode("b", &profile(CLAY)).limit(NonZeroU64::new(8 << 20).unwrap());
    let mut recoding = Box::pin(recode.on_progress(move |now| drop(progress.send(now.clone()))).run());
    tokio::select! {
        biased;
        _ = watched.wait_for(|progress| progress.copied_bytes > 0) => recoding,
        ended = &mut recoding => panic!("{ended:?}"),
    }
}

#[tokio::test]
async fn a_whole_object_is_not_traded_for_a_copy_that_lacks_a_shard() {
    let mut cluster = patient(6).start().await;
    cluster.put("large", STRIPE + 1000).await;
    cluster.until_tidy().await;
    let recoding = stand_still_in_the_copy(&cluster.client_without_retries()).await;
    cluster.nodes[0].stop().await;
    cluster.until_noticed().await;
    assert!(matches!(recoding.await, Err(Error::NotEnoughNodes { have: 5, need: 6, .. })));
    assert_eq!(count_in(&cluster, CLAY).await, 0);
    cluster.check("large", STRIPE + 1000).await;
}

#[tokio::test]
async fn a_copy_of_an_outdated_version_gives_way_when_the_newer_one_is_recovered() {
    let mut cluster = Setup::new(2).with("suspect_after", "4s").with("default_profile", "rs:n=2,k=1").start().await;
    cluster.put("key", CODED).await;
    cluster.until_tidy().await;
    for node in &mut cluster.nodes {
        node.stop().await;
    }
    cluster.add_nodes(2, |_, _| ()).await;
    cluster.put("key", CODED + 1).await;
    cluster.coordinator.kill().await;
    for number in [0, 1] {
        cluster.nodes[number + 2].kill().await;
        cluster.nodes[number].start().await;
    }
    cluster.coordinator.dir = cluster.path("empty");
    cluster.coordinator.start().await;
    cluster.until_notice("regrow recover").await;
    recover(&cluster, &[]).await;
    cluster.cli(&["recode", "b", "--profile", "pm-mbr:n=2,k=1,d=1"]).await.ok();
    cluster.check("key", CODED).await;

    for number in [2, 3] {
        cluster.nodes[number].start().await;
    }
    cluster.until_noticed().await;
    recover(&cluster, &[]).await;
    // It is undecided if the horizon has passed its nodes by now.
    cluster.client.admin().publish_undecided("b", Keys::One("key")).await.unwrap();
    cluster.check("key", CODED + 1).await;
}

#[tokio::test]
async fn a_put_or_a_delete_during_the_copy_wins_and_a_reader_keeps_its_bytes() {
    let mut cluster = patient(6).start().await;
    cluster.put_all(&objects("o", 3, &[STRIPE + 1000])).await;
    cluster.until_tidy().await;
    let reader = cluster.client.get("b", "o2").await.unwrap();

    let recoding = stand_still_in_the_copy(&cluster.client).await;
    cluster.put("o0", 10).await;
    assert!(cluster.client.delete("b", "o1").await.unwrap());
    let done = recoding.await.unwrap();

    assert_eq!((done.total_objects, done.recoded, done.overtaken + done.skipped), (3, 1, 2), "{done:?}");
    cluster.check_all(&[("o0".into(), 10), ("o2".into(), STRIPE + 1000)]).await;
    assert!(matches!(cluster.client.stat("b", "o1").await, Err(Error::NoSuchObject(_))));
    assert!(reader.bytes().await.unwrap() == data("o2", STRIPE + 1000));
    cluster.shorten_grace().await;
    cluster.until_tidy().await;
}

#[tokio::test]
async fn a_killed_recode_is_run_again_skips_what_is_done_and_leaves_nothing_behind() {
    let mut cluster = patient(6).start().await;
    let all = objects("o", 40, &[100_000]);
    cluster.put_all(&all).await;
    cluster.until_tidy().await;

    let slowly = ["recode", "b", "--profile", CLAY, "--limit", "400KB"];
    let mut killed = cluster.command(&slowly).kill_on_drop(true).spawn().unwrap();
    until("some are done", async || (count_in(&cluster, CLAY).await > 0).then_some(()).ok_or("none".into())).await;
    killed.kill().await.unwrap();
    cluster.check_all(&all).await;

    let began = Instant::now();
    let report = cluster.cli(&["recode", "b", "--profile", CLAY, "--limit", "2MB", "--json"]).await.json();
    assert!(began.elapsed() >= Duration::from_secs_f64(report["bytes"].as_f64().unwrap() / 2e6), "{report}");
    assert!(report["skipped"].as_u64().unwrap() > 0, "{report}");
    assert_eq!(count_in(&cluster, CLAY).await, all.len());
    cluster.shorten_grace().await;
    cluster.until_tidy().await;
    cluster.check_all(&all).await;
}

#[tokio::test]
async fn it_refuses_without_the_nodes_or_the_room_and_waits_for_room_that_it_frees() {
    let mut cluster = patient(0).with("grace", "3s").start().await;
    // Of the 21 MB on each node, the objects take 13.6. In Clay they take 8.5, so both do not fit.
    cluster.add_nodes(6, |_, node| node.set("capacity", "21MB")).await;
    let all = objects("o", 2, &[17_000_000]);
    cluster.put_all(&all).await;
    cluster.until_tidy().await;
    cluster.until_status("the nodes have told", |status| status.nodes.iter().all(|node| node.shards == 10)).await;

    for (args, words) in [
        (["b", "clay:n=7,k=5"], "there are 6, and 7 are needed"),
        (["b", "rs:n=6,k=1"], "they have room for"),
        (["b", "clay:n=5,k=4"], "n-k >= 2"),
        (["none", CLAY], "there is no bucket"),
    ] {
        cluster.cli(&["recode", args[0], "--profile", args[1]]).await.fails_with(words);
    }
    cluster.cli(&["recode", "b", "--profile", CLAY, "--limit", "0"]).await.fails_with("more than 0");
    assert_eq!(cluster.client.bucket("b").await.unwrap().profile, Profile::default());
    assert_eq!(count_in(&cluster, &Profile::default().to_string()).await, all.len());

    cluster.cli(&["recode", "b", "--profile", CLAY]).await.ok();
    cluster.until_tidy().await;
    assert_eq!(count_in(&cluster, CLAY).await, all.len());
    cluster.check_all(&all).await;
    cluster.cli(&["widen", "b", "--n", "7"]).await.fails_with("regrow recode");
    cluster.cli(&["widen", "b/o0", "--n", "7"]).await.fails_with("regrow recode");
}

#[tokio::test]
async fn an_object_that_cannot_be_read_is_named_and_the_others_are_moved() {
    let mut cluster = patient(7).start().await;
    let all = cluster.fill_coded(3).await;
    cluster.client.put("b", "fragile").profile(profile("rs:n=2,k=1")).send(&data("fragile", 900)[..]).await.unwrap();
    let holders = cluster.holders("fragile").await;
    for &number in &holders {
        cluster.nodes[number].stop().await;
    }
    cluster.until_noticed().await;
    let ran = cluster.cli(&["recode", "b", "--profile", "clay:n=4,k=2"]).await;
    assert!(!ran.success && ran.stderr.starts_with("cannot read b/fragile: too few shards"), "{}", ran.stderr);
    assert_eq!(count_in(&cluster, "clay:n=4,k=2").await, all.len());

    cluster.nodes[holders[0]].start().await;
    cluster.until_noticed().await;
    cluster.cli(&["recode", "b", "--profile", "clay:n=4,k=2"]).await.ok();
    cluster.check("fragile", 900).await;
}

#[tokio::test]
async fn a_copy_without_all_its_stripes_or_of_another_object_is_not_committed() {
    let cluster = patient(6).start().await;
    let all = cluster.fill_coded(2).await;
    let upload_of = async |key| hex::decode(cluster.client.stat("b", key).await.unwrap().version).unwrap();
    let mut admin = AdminClient::new(cluster.coordinator.channel());
    let begin = v1::BeginRecodeRequest { original: upload_of("o0").await, profile: CLAY.into(), ..Default::default() };
    let Some(Outcome::Ticket(ticket)) = admin.begin_recode(begin).await.unwrap().into_inner().outcome else {
        panic!("there is no ticket")
    };
    for (key, words) in [("o0", &*format!("do not make {CODED} bytes")), ("o1", "not begun as a copy")] {
        let record = Some(v1::RecordRequest { upload: ticket.upload.clone(), ..Default::default() });
        let refusal = admin.commit_recode(v1::CommitRecodeRequest { original: upload_of(key).await, record }).await;
        assert!(refusal.unwrap_err().message().contains(words), "{key}");
    }
    cluster.check_all(&all).await;
}

#[tokio::test]
async fn clients_notice_nothing_while_their_bucket_is_recoded_through_crashes() {
    let mut cluster = Setup::new(8).with("grace", "5s").with("lost_after", "4s").start().await;
    let workload = Workload::start(&cluster.client).await;
    let admin = cluster.client.admin();
    let mut recoded = 0;
    for (round, spec) in [CLAY, TRANSFER, "rs:n=6,k=4"].into_iter().cycle().take(2 * rounds()).enumerate() {
        workload.until_progress().await;
        let recode = async || admin.recode(BUCKET, &profile(spec)).run().await.map_err(|error| error.to_string());
        let crashes = async {
            cluster.nodes[round % 8].kill().await;
            cluster.coordinator.kill().await;
            cluster.coordinator.start().await;
            cluster.nodes[round % 8].start().await;
        };
        recoded += tokio::join!(until("a recode ends", recode), crashes).0.recoded;
    }
    println!("{recoded} objects were recoded: {:?}", workload.finish().await);
    assert!(recoded > 0);
    cluster.until_tidy().await;
}

async fn widths(cluster: &Cluster) -> Vec<usize> {
    described(cluster).await.iter().map(|object| object.profile.n()).collect()
}

#[track_caller]
fn check_stopped_by_a_widen(outcome: Result<RecodeProgress, Error>) {
    assert!(matches!(&outcome, Err(Error::Refused(why)) if why.contains("would narrow")), "{outcome:?}");
}

#[tokio::test]
async fn a_widen_during_the_copy_stops_the_recode_also_in_a_later_term_but_not_the_next_recode() {
    let mut cluster = patient(7).start().await;
    cluster.put("large", STRIPE + 1000).await;
    cluster.until_tidy().await;
    let recoding = stand_still_in_the_copy(&cluster.client).await;
    assert!(cluster.client.admin().widen_object("b", "large", 7).await.unwrap());
    cluster.coordinator.restart().await;
    cluster.until_noticed().await;
    cluster.cli(&["recode", "b/other", "--profile", CLAY]).await.ok();
    check_stopped_by_a_widen(recoding.await);
    assert_eq!(widths(&cluster).await, [7]);

    cluster.cli(&["recode", "b/la", "--profile", CLAY]).await.ok();
    assert_eq!(count_in(&cluster, CLAY).await, 1);
}

#[tokio::test]
async fn a_later_page_of_a_buckets_widen_stops_a_copy_that_began_after_its_first() {
    let cluster = patient(7).start().await;
    cluster.put("large", STRIPE + 1000).await;
    cluster.until_tidy().await;
    let recoding = stand_still_in_the_copy(&cluster.client).await;
    let later_page = v1::WidenRequest { bucket: "b".into(), n: 7, after: "a".into(), ..Default::default() };
    let answer = AdminClient::new(cluster.coordinator.channel()).widen(later_page).await.unwrap();
    assert_eq!(answer.into_inner().widened, 1);
    check_stopped_by_a_widen(recoding.await);
}

#[tokio::test]
async fn a_widen_stops_a_recode_that_has_yet_to_reach_its_whole_copies() {
    let cluster = patient(7).start().await;
    cluster.put("small", 100).await;
    let admin = cluster.client.admin();
    let mut recoding = Box::pin(admin.recode("b", &profile(TRANSFER)).run());
    until("the recode has set the bucket's profile", async || {
        assert!(futures::poll!(&mut recoding).is_pending());
        // This gives a call that the poll has made the time to end, so that the recode stands still right after it.
        cluster.until_tidy().await;
        let bucket = cluster.client.bucket("b").await.unwrap();
        (bucket.profile == profile(TRANSFER)).then_some(()).ok_or(bucket.profile.to_string())
    })
    .await;
    assert_eq!(admin.widen_bucket("b", 7).await.unwrap(), 1);
    check_stopped_by_a_widen(recoding.await);
    assert_eq!(widths(&cluster).await, [4]);
}

#[tokio::test]
async fn a_recode_narrows_the_buckets_profile_only_if_it_began_after_the_widen() {
    let cluster = patient(7).start().await;
    cluster.fill(1).await;
    let mut admin = AdminClient::new(cluster.coordinator.channel());
    let survey = v1::SurveyRecodeRequest { bucket: "b".into(), profile: CLAY.into(), ..Default::default() };
    let earlier = admin.survey_recode(survey.clone()).await.unwrap().into_inner().surveyed;
    cluster.client.admin().widen_bucket("b", 7).await.unwrap();
    let later = admin.survey_recode(survey).await.unwrap().into_inner().surveyed;

    let prepare = |begun| v1::PrepareRecodeRequest {
        bucket: "b".into(),
        profile: CLAY.into(),
        whole_bucket: true,
        begun,
        ..Default::default()
    };
    assert!(admin.prepare_recode(prepare(earlier)).await.unwrap_err().message().contains("would narrow the bucket"));
    assert_eq!(cluster.client.bucket("b").await.unwrap().profile.n(), 7);
    admin.prepare_recode(prepare(later)).await.unwrap();
    assert_eq!(cluster.client.bucket("b").await.unwrap().profile, profile(CLAY));
}

#[tokio::test]
async fn a_widen_misses_no_object_that_is_being_replaced_by_its_copy() {
    let cluster = patient(7).start().await;
    let all = objects("o", 100, &[CODED]);
    cluster.put_all(&all).await;
    let admin = cluster.client.admin();
    let (progress, mut watched) = watch::channel(0);
    let recode = admin.recode("b", &profile(TRANSFER)).on_progress(move |now| _ = progress.send(now.recoded));
    let widen = async {
        watched.wait_for(|&recoded| recoded > 0).await.unwrap();
        admin.widen_bucket("b", 7).await.unwrap()
    };
    assert_eq!(tokio::join!(recode.run(), widen).1, 100);
    assert_eq!(widths(&cluster).await, [7; 100]);
}

#[tokio::test]
async fn a_widen_that_waits_for_its_shards_makes_good_what_a_recode_narrows_meanwhile() {
    let cluster = patient(7).start().await;
    cluster.fill(1).await;
    let holders = cluster.holders("o0").await;
    let newcomer = &cluster.nodes[(0..7).find(|number| !holders.contains(number)).unwrap()];
    newcomer.signal(Signal::STOP);
    let mut widening = cluster.command(&["widen", "b", "--n", "7"]).stdout(Stdio::null()).spawn().unwrap();
    until("n is raised", async || (widths(&cluster).await == [7]).then_some(()).ok_or("it is not".into())).await;
    let process = Pid::from_raw(widening.id().unwrap() as i32).unwrap();
    kill_process(process, Signal::STOP).unwrap();
    newcomer.signal(Signal::CONT);
    cluster.cli(&["recode", "b", "--profile", TRANSFER]).await.ok();
    assert_eq!(widths(&cluster).await, [6]);

    kill_process(process, Signal::CONT).unwrap();
    assert!(widening.wait().await.unwrap().success());
    assert_eq!(widths(&cluster).await, [7]);
    assert_eq!(cluster.client.bucket("b").await.unwrap().profile.n(), 7);
}
