//! The leader's part in the `budget` placement. It opens each slot, charges for what the nodes plan
//! to pin, and stores the budget state before the next slot.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{MissedTickBehavior, interval_at};

use super::leader_state::{BudgetStatus, LeaderState};
use super::shared::Manager;
use crate::overlay::placement::{BudgetController, BudgetState, PlacementMode, SlotPlan};
use crate::wire::{Member, Slot, route};

const TIMEOUT: Duration = Duration::from_secs(2);
const HOUR: Duration = Duration::from_secs(3600);

impl Manager {
    /// Runs one slot after another. Returns only if the budget state cannot be stored, which ends
    /// this manager's leadership.
    pub(super) async fn run_budget(
        &self,
        leader: &LeaderState,
        state: BudgetState,
    ) -> anyhow::Error {
        let settings = &self.placement;
        let mut controller =
            BudgetController::new(state, settings.budget, settings.budget_v, settings.slot);
        let mut slots = interval_at(self.grace_period_end(), settings.slot);
        slots.set_missed_tick_behavior(MissedTickBehavior::Delay);
        // Each node's price and plan in the last slot, by instance.
        let mut plans = BTreeMap::new();
        loop {
            slots.tick().await;
            let published = leader.published();
            let members: Vec<_> = published
                .members
                .iter()
                .filter(|member| member.placement == PlacementMode::Budget)
                .collect();
            if members.is_empty() {
                *leader.budget_status.lock() = None;
                continue;
            }
            let open_slot = async |member: &&Member| {
                let slot = Slot {
                    epoch: published.epoch,
                    params: controller.slot_params(settings.price_at(&member.name)),
                };
                let slot_plan = self
                    .rpc
                    .call::<SlotPlan>(&member.peer_url, route::SLOT, &slot, TIMEOUT)
                    .await;
                // A node that does not respond is charged for its last plan, which it still pins.
                let slot_plan = slot_plan.ok().or_else(|| {
                    plans
                        .get(&member.instance)
                        .map(|(_, plan)| SlotPlan::clone(plan))
                });
                (
                    member.instance,
                    (slot.params.price, slot_plan.unwrap_or_default()),
                )
            };
            let responses = join_all(members.iter().map(open_slot).collect::<Vec<_>>()).await;
            plans = responses.into_iter().collect();
            let spend = controller.close_slot(&plans.values().cloned().collect::<Vec<_>>());
            let state = controller.state;
            if let Err(cause) = self.state_store.save_budget(state).await {
                return cause;
            }
            self.metrics
                .spent
                .inc_by(spend * settings.slot.div_duration_f64(HOUR));
            *leader.budget_status.lock() = Some(BudgetStatus {
                limit: settings.budget,
                spend,
                mean_spend: state.spend / state.slots as f64,
                queue: state.queue,
                v: state.v,
                slots: state.slots,
            });
        }
    }
}
