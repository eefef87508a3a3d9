//! The leader as the budget placement's accounting server. It opens each slot, charges what the nodes
//! pledge, and stores the books before the next.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use serde::Serialize;
use tokio::time::{MissedTickBehavior, interval_at};

use super::Manager;
use super::leader::LeaderState;
use crate::overlay::placement::{BudgetController, BudgetState, PlacementMode, SlotPlan};
use crate::wire::{Member, Slot, route};

const TIMEOUT: Duration = Duration::from_secs(2);
const HOUR: Duration = Duration::from_secs(3600);

/// The accounts after a slot, as `/v1/topology` gives them. Money is by the hour.
#[derive(Clone, Default, Serialize)]
pub struct BudgetStatus {
    pub limit: Option<f64>,
    pub spend: f64,
    mean_spend: f64,
    pub queue: f64,
    pub v: f64,
    slots: u64,
}

impl Manager {
    /// Ends only if the books cannot be stored by a manager that must then stop leading.
    pub(super) async fn keep_accounts(
        &self,
        leader: &LeaderState,
        books: BudgetState,
    ) -> anyhow::Error {
        let settings = &self.terms;
        let mut accounts =
            BudgetController::new(books, settings.budget, settings.budget_v, settings.slot);
        let (mut slots, mut pledges) = (
            interval_at(self.roll_call_ends().into(), settings.slot),
            BTreeMap::new(),
        );
        slots.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            slots.tick().await;
            let published = leader.published();
            let members: Vec<_> = published
                .members
                .iter()
                .filter(|it| it.placement == PlacementMode::Budget)
                .collect();
            if members.is_empty() {
                *leader.statement.lock() = None;
                continue;
            }
            let open = async |member: &&Member| {
                let slot = Slot {
                    epoch: published.epoch,
                    terms: accounts.terms(settings.price_at(&member.name)),
                };
                let slot_plan = self
                    .caller
                    .call::<SlotPlan>(&member.peer_url, route::SLOT, &slot, TIMEOUT)
                    .await;
                // A node that does not answer still holds what it held.
                let slot_plan = slot_plan.ok().or_else(|| {
                    pledges
                        .get(&member.instance)
                        .map(|(_, it)| SlotPlan::clone(it))
                });
                (
                    member.instance,
                    (slot.terms.price, slot_plan.unwrap_or_default()),
                )
            };
            let answers = join_all(members.iter().map(open).collect::<Vec<_>>()).await;
            pledges = answers.into_iter().collect();
            let spend = accounts.close_slot(&pledges.values().cloned().collect::<Vec<_>>());
            if let Err(cause) = self.state_store.save_books(accounts.books).await {
                return cause;
            }
            let BudgetState {
                queue,
                v,
                slots,
                spend: all_spend,
                ..
            } = accounts.books;
            self.metrics
                .spent
                .inc_by(spend * settings.slot.div_duration_f64(HOUR));
            let mean_spend = all_spend / slots as f64;
            *leader.statement.lock() = Some(BudgetStatus {
                limit: settings.budget,
                spend,
                mean_spend,
                queue,
                v,
                slots,
            });
        }
    }
}
