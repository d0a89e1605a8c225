//! The page and the routes that cut and restore a radio's multicast coverage.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{get, post};
use axum::{Json, Router};
use mcptt_net::http::{self, Problem};
use serde::Deserialize;
use serde_json::{Value, json};
use ue_agent::{Antenna, Handle};

use super::cast::Stage;
use super::narrator::{Narrator, Tone};

struct Radios {
    all: Vec<(&'static str, Antenna, Handle)>,
    narrator: Narrator,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
enum Change {
    Cut,
    Restore,
}

pub(super) fn router(stage: &Stage, narrator: Narrator) -> Router {
    let all = stage.radios.iter().map(|r| (r.user, r.antenna.clone(), r.agent.handle())).collect();
    http::pages(mcptt_net::web_files!["index.html", "coverage.js"])
        .route("/radios", get(list))
        .route("/radios/{user}/{change}", post(change))
        .with_state(Arc::new(Radios { all, narrator }))
}

async fn list(State(radios): State<Arc<Radios>>) -> Json<Vec<Value>> {
    let mut list = Vec::new();
    for (user, antenna, agent) in &radios.all {
        let covered = !antenna.is_blocked();
        list.extend(agent.status().await.groups.first().map(|group| {
            json!({"user": user, "covered": covered, "channel": group.channel, "lost": group.frames.lost})
        }));
    }
    Json(list)
}

async fn change(
    State(radios): State<Arc<Radios>>,
    Path((name, change)): Path<(String, Change)>,
    headers: HeaderMap,
) -> Result<StatusCode, Problem> {
    if http::is_from_another_site(&headers) {
        return Err(Problem::new(StatusCode::FORBIDDEN, "the pages of other sites are refused"));
    }
    let Some((user, antenna, _)) = radios.all.iter().find(|(user, ..)| *user == name) else {
        let detail = format!("there is no radio {name:?}; GET /radios lists them");
        return Err(Problem::new(StatusCode::NOT_FOUND, detail));
    };
    antenna.set_blocked(change == Change::Cut);
    match change {
        Change::Cut => radios.narrator.say(Tone::Bad, user, "LOSES COVERAGE"),
        Change::Restore => radios.narrator.say(Tone::Plain, user, "has coverage again"),
    }
    Ok(StatusCode::NO_CONTENT)
}
