//! `--placement budget`.

use std::time::Duration;

use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::harness::*;
use crate::placement::{SLICE, SLICES, each, library};

/// A MiB costs 1 an hour.
const PRICE: &str = "--price 1024";

fn account(cluster: &Cluster, name: &str) -> f64 {
    cluster.topology()["budget"][name].as_f64().unwrap_or(0.0)
}

#[test]
fn a_node_prefetches_and_pins_what_is_asked_for_and_releases_it_when_it_is_not() {
    let origin = library(3 * SLICE);
    let cluster = Cluster::with(&origin, "--slot 200ms");
    let [node] = cluster.form(&format!("--placement budget {SLICES} --window 64KiB"));
    eventually("the part that no viewer asked for is fetched", || {
        node.range("/1", 0..2 * SLICE).expect(206);
        node.get_with("/1", &["Cache-Control: only-if-cached"])
            .status
            == 200
    });
    eventually("the saving is counted", || {
        node.get("/1").expect_file(1, 3 * SLICE);
        node.real_metrics(["budget_delay_saved_seconds_total"])[0] > 0.0
    });
    eventually("the pin is released", || {
        node.metrics(["placement_blocks", "memory_slices"]) <= [0, 1]
    });
}

#[test]
fn a_pin_costs_the_origin_no_request_that_it_would_refuse_and_at_most_one_for_each_view() {
    let origin = Origin::serving(film(3 * SLICE).etag(None).caching("max-age=1"));
    let cluster = Cluster::with(&origin, "--slot 200ms");
    let [node] = cluster.form(&format!(
        "--placement budget {SLICES} --window 64KiB --ignore-param key"
    ));
    ["/brief", "/locked?key=1"]
        .into_iter()
        .for_each(|target| _ = node.get(target).expect_file(1, 3 * SLICE));
    let slots = account(&cluster, "slots");
    eventually("both expire a few times", || {
        account(&cluster, "slots") > slots + 20.0
    });
    let count = |target| {
        origin
            .requests()
            .iter()
            .filter(|request| request.target == target)
            .count()
    };
    assert!(
        count("/locked") == 0 && count("/brief") <= 3,
        "{} {}",
        count("/locked"),
        count("/brief")
    );
    let refusal = run(&mut spancast(&format!(
        "prefetch /brief --admin http://{}",
        node.admin
    )))
    .unwrap_err();
    assert!(
        refusal.contains("only what its viewers ask for"),
        "{refusal}"
    );
}

#[test]
fn spend_meets_the_budget_and_favours_busy_nodes_and_slow_origins() {
    const BUDGET: f64 = 2.0;
    let (quick, slow) = (library(SLICE), library(SLICE));
    let far = Relay::to(slow.url["http://".len()..].parse().unwrap());
    far.delay(Duration::from_millis(40));
    let config = Config::new(format!(
        "[[route]]\nprefix = '/slow/'\norigin = 'http://{}'",
        far.address
    ));
    let cluster = Cluster::with(&quick, &format!("--slot 200ms --budget {BUDGET} {PRICE}"));
    let flags = format!(
        "--placement budget {SLICES} --window 64KiB --config {}",
        config.path("node.toml").display()
    );
    let nodes = cluster.form::<2>(&flags);
    let popularity = WeightedIndex::new((1..=100).map(|rank| f64::from(rank).powf(-0.9))).unwrap();
    let play_until = |slots: f64| {
        let shares = crowd(6, |viewer| {
            let (mut random, mut shares) =
                (StdRng::seed_from_u64(slots as u64 + viewer as u64), [0; 4]);
            while account(&cluster, "slots") < slots {
                for _ in 0..5 {
                    let (number, route) = (
                        random.sample(&popularity) as u64,
                        ["/", "/slow/"][random.random_range(0..2)],
                    );
                    nodes[usize::from(random.random_ratio(4, 5))]
                        .get(&format!("{route}{number}"))
                        .expect_file(number, SLICE);
                }
                let pinned = nodes.each_ref().map(|it| {
                    it.metrics([
                        "budget_pinned_bytes{route=\"/\"",
                        "budget_pinned_bytes{route=\"/s",
                    ])
                });
                shares
                    .iter_mut()
                    .zip(pinned.as_flattened())
                    .for_each(|(sum, bytes)| *sum += bytes);
            }
            shares
        });
        let books = &cluster.topology()["budget"];
        let [slots, mean, queue] =
            ["slots", "mean_spend", "queue"].map(|name| books[name].as_f64().unwrap());
        (slots, slots * mean, queue, shares[0])
    };
    eventually("the first slot", || account(&cluster, "slots") > 0.0);
    let (first, spent_before, ..) = play_until(account(&cluster, "slots") + 10.0);
    let (last, spent, queue, [idle_quick, idle_slow, busy_quick, busy_slow]) =
        play_until(first + 60.0);

    let mean = (spent - spent_before) / (last - first);
    assert!(
        (mean / BUDGET - 1.0).abs() < 0.05,
        "{mean}, with a queue of {queue}"
    );
    assert!(
        busy_quick + busy_slow > idle_quick + idle_slow
            && idle_slow + busy_slow > idle_quick + busy_quick
    );
    assert!(
        each(&nodes, "budget_edge_rate")[1]
            > nodes[1].metric("budget_origin_rate_bytes{route=\"/s")
    );
}

#[test]
fn the_queue_outlasts_the_manager_and_pins_outlast_its_absence() {
    let origin = library(SLICE);
    // V is so large that the queue only grows.
    let flags = "--slot 100ms --budget 0.001 --budget-v 1e15 --node-price a=1024";
    let mut cluster = Cluster::with(&origin, flags);
    let [node] = cluster.form(&format!("--placement budget {SLICES} --window 64KiB"));
    eventually("a debt", || {
        node.get("/1").status == 200 && account(&cluster, "queue") > 1.0
    });
    eventually("the spend is at the node's price", || {
        node.get("/1").status == 200 && (0.0625..0.07).contains(&account(&cluster, "spend"))
    });
    let queue = account(&cluster, "queue");
    cluster.manager.process.kill();
    (2..5).for_each(|number| _ = node.get(&format!("/{number}")).expect(200));
    node.get("/1").by("hit");

    cluster.restart_manager_with("state", flags);
    let mut first = 0.0;
    eventually("a slot", || {
        first = account(&cluster, "queue");
        first > 0.0
    });
    assert!(first > queue - 0.1, "{first} after {queue}");
    assert!(
        cluster
            .manager
            .get("/metrics")
            .text()
            .contains("spancast_manager_budget 0.001\n")
    );
}
