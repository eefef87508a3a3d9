//! `--placement budget`.

use std::time::Duration;

use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::harness::*;
use crate::placement::{SLICE, SLICES, library, metric_per_node};

/// The price at which one MiB costs 1 per hour.
const PRICE: &str = "--price 1024";

/// Returns one number from the manager's budget status, or zero before the first slot closes.
fn budget_status(cluster: &Cluster, name: &str) -> f64 {
    cluster.topology()["budget"][name].as_f64().unwrap_or(0.0)
}

#[test]
fn a_node_prefetches_and_pins_what_is_requested_and_releases_it_when_it_is_not() {
    let origin = library(3 * SLICE);
    let cluster = Cluster::with(&origin, "--slot 200ms");
    let [node] = cluster.form(&format!("--placement budget {SLICES} --window 64KiB"));
    eventually("the part that no viewer requested is fetched", || {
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
    for target in ["/brief", "/locked?key=1"] {
        node.get(target).expect_file(1, 3 * SLICE);
    }
    let slots = budget_status(&cluster, "slots");
    eventually("both expire a few times", || {
        budget_status(&cluster, "slots") > slots + 20.0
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
    let error = run(&mut spancast(&format!(
        "prefetch /brief --admin http://{}",
        node.admin
    )))
    .unwrap_err();
    assert!(error.contains("only what its viewers ask for"), "{error}");
}

#[test]
fn spend_meets_the_budget_and_favours_busy_nodes_and_slow_origins() {
    const BUDGET: f64 = 2.0;
    let fast = library(SLICE);
    let slow = library(SLICE);
    let slow_link = Relay::to(slow.url["http://".len()..].parse().unwrap());
    slow_link.delay(Duration::from_millis(40));
    let config = Config::new(format!(
        "[[route]]\nprefix = '/slow/'\norigin = 'http://{}'",
        slow_link.address
    ));
    let cluster = Cluster::with(&fast, &format!("--slot 200ms --budget {BUDGET} {PRICE}"));
    let flags = format!(
        "--placement budget {SLICES} --window 64KiB --config {}",
        config.path("node.toml").display()
    );
    let nodes = cluster.form::<2>(&flags);
    let popularity = WeightedIndex::new((1..=100).map(|rank| f64::from(rank).powf(-0.9))).unwrap();
    // Runs viewers until `slots` slots have closed. Returns the number of slots, the total spend,
    // the queue, and the pinned bytes by node and route, summed over one viewer's samples.
    let play_until = |slots: f64| {
        let pinned_sums = crowd(6, |viewer| {
            let mut random = StdRng::seed_from_u64(slots as u64 + viewer as u64);
            let mut pinned_sums = [0; 4];
            while budget_status(&cluster, "slots") < slots {
                for _ in 0..5 {
                    let number = random.sample(&popularity) as u64;
                    let route = ["/", "/slow/"][random.random_range(0..2)];
                    // The second node is the busy one, with four fifths of the requests.
                    let node = &nodes[usize::from(random.random_ratio(4, 5))];
                    node.get(&format!("{route}{number}"))
                        .expect_file(number, SLICE);
                }
                let pinned = nodes.each_ref().map(|node| {
                    node.metrics([
                        "budget_pinned_bytes{route=\"/\"",
                        "budget_pinned_bytes{route=\"/s",
                    ])
                });
                for (sum, bytes) in pinned_sums.iter_mut().zip(pinned.as_flattened()) {
                    *sum += bytes;
                }
            }
            pinned_sums
        });
        let budget = &cluster.topology()["budget"];
        let [slots, mean, queue] =
            ["slots", "mean_spend", "queue"].map(|name| budget[name].as_f64().unwrap());
        (slots, slots * mean, queue, pinned_sums[0])
    };
    eventually("the first slot", || budget_status(&cluster, "slots") > 0.0);
    let (first, spent_before, ..) = play_until(budget_status(&cluster, "slots") + 10.0);
    let (last, spent, queue, [idle_fast, idle_slow, busy_fast, busy_slow]) =
        play_until(first + 60.0);

    let mean = (spent - spent_before) / (last - first);
    assert!(
        (mean / BUDGET - 1.0).abs() < 0.05,
        "{mean}, with a queue of {queue}"
    );
    assert!(
        busy_fast + busy_slow > idle_fast + idle_slow
            && idle_slow + busy_slow > idle_fast + busy_fast
    );
    assert!(
        metric_per_node(&nodes, "budget_edge_rate")[1]
            > nodes[1].metric("budget_origin_rate_bytes{route=\"/s")
    );
}

#[test]
fn the_queue_survives_a_manager_restart_and_pins_survive_its_absence() {
    let origin = library(SLICE);
    // `--budget-v` is so large that the queue only grows.
    let flags = "--slot 100ms --budget 0.001 --budget-v 1e15 --node-price a=1024";
    let mut cluster = Cluster::with(&origin, flags);
    let [node] = cluster.form(&format!("--placement budget {SLICES} --window 64KiB"));
    eventually("the queue grows", || {
        node.get("/1").status == 200 && budget_status(&cluster, "queue") > 1.0
    });
    eventually("the spend is at the node's price", || {
        node.get("/1").status == 200 && (0.0625..0.07).contains(&budget_status(&cluster, "spend"))
    });
    let queue = budget_status(&cluster, "queue");
    cluster.manager.process.kill();
    for number in 2..5 {
        node.get(&format!("/{number}")).expect(200);
    }
    node.get("/1").by("hit");

    cluster.restart_manager_with("state", flags);
    let mut first = 0.0;
    eventually("a slot", || {
        first = budget_status(&cluster, "queue");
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
