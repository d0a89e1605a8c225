#!/usr/bin/env bash
# Runs schemathesis, with all its checks, against bmsc and ue-agent.
# Usage: run.sh FOLDER_OF_THE_PROGRAMS [options for `st run`]. Needs st, curl, ip and unshare.
set -euo pipefail

# Generated bearers send to any address, so there must be no network but loopback.
if [[ ${1-} != --isolated ]]; then
    exec unshare --user --map-root-user --net "$0" --isolated "${1:?give the folder of bmsc and ue-agent}" "${@:2}"
fi
programs=$(realpath "$2")
options=("${@:3}")
SCHEMATHESIS_HOOKS=$(realpath "$(dirname "$0")/hooks.py")
export SCHEMATHESIS_HOOKS PYTHONDONTWRITEBYTECODE=1 no_proxy=127.0.0.1
ip link set lo up

folder=$(mktemp -d)
cd "$folder"
running=()
stop() {
    if ((${#running[@]})); then
        kill "${running[@]}" || true
        wait
    fi
    running=()
}
trap 'stop; rm -rf "$folder"' EXIT

cat >bmsc.yaml <<END
security: open
http: {token: t0ken}
users: [{id: carol}, {id: dave}]
groups: [{id: fire, members: [carol, dave]}]
bearers: [{tmgi: "000002", interface: lo, general_purpose: "239.9.9.1:40000"}]
END
cat >ue-agent.yaml <<END
user: carol
security: open
server: udp://127.0.0.1:5060
groups: [fire]
http: {token: t0ken}
END

await() {
    curl --silent --fail --output /dev/null --retry 20 --retry-delay 1 --retry-all-errors "$1" ||
        { cat ./*.log && false; }
}

failed=0
# check PORT OPTIONS...: one run, against programs that have just started.
check() {
    stop
    rm -rf data
    "$programs/bmsc" serve --config bmsc.yaml 2>bmsc.log &
    running+=($!)
    await http://127.0.0.1:8080/readyz
    curl --silent --fail --output /dev/null --request PUT --oauth2-bearer t0ken \
        http://127.0.0.1:8080/v1/groups/police
    "$programs/ue-agent" run --config ue-agent.yaml 2>ue-agent.log &
    running+=($!)
    await http://127.0.0.1:8081/healthz
    # The stream of events never ends, so there is no whole response to check.
    st run "http://127.0.0.1:$1/openapi.json" --header 'Authorization: Bearer t0ken' \
        --exclude-path /v1/events --suppress-health-check all "${@:2}" || failed=1
}

for port in 8080 8081; do
    check "$port" --checks all --exclude-checks ignored_auth "${options[@]}"
done

# ignored_auth tries a wrong token on each operation and wants 401, but the eleventh in a minute
# gets 429. So it runs on fewer than ten operations at a time.
auth=(--checks ignored_auth --mode positive --phases "examples,fuzzing" --max-examples 5)
check 8080 "${auth[@]}" --include-path-regex '^/v1/(users|calls|usage)'
check 8080 "${auth[@]}" --include-path-regex '^/v1/(groups|server)'
check 8080 "${auth[@]}" --include-path-regex '^/v1/(bearers|export|import)'
check 8081 "${auth[@]}"

# A generated ID seldom names anything, so these operations get another run with ones that do.
cat >schemathesis.toml <<END
[parameters]
"path.group" = "fire"
"path.id" = "police"
"path.user" = "dave"
"path.tmgi" = "000002"
END
check 8080 --checks all --mode positive --phases fuzzing --max-examples 5 \
    --include-path-regex '^/v1/calls/|/members/|/(suspend|resume)$'
exit "$failed"
