/*
 * A packet that is sent to a dead server as a question never comes back, and so never reaches its owner. The agent's
 * heartbeats find such a server. This file finds it while no agent runs, and only then: skipping a live server may give
 * its connection to one that doubts.
 */
#pragma once

#include "balancer/join/search.h"

/* A server is passed over once so many questions have waited this long. It is then asked one in each RETRY_MS. */
#define UNANSWERED_QUESTIONS 2
#define ANSWER_MS 100
#define RETRY_MS 1000

INLINE bool is_older_than(__u32 time, __u64 milliseconds)
{
	return (__u32)now() - time > milliseconds * settings.ticks_per_second / 1000;
}

/*
 * The application that was to begin this connection has stopped. So the others are not asked for an owner, but to
 * begin it.
 */
INLINE bool seeks_listener(const struct packet *p)
{
	return p->returned.kind == JOIN_CLOSED;
}

GLOBAL int is_worth_asking(__u32 slot)
{
	const struct packet *p = current_packet();
	const struct server_state *state = lookup(&server_states, slot);

	if (!enabled(FEATURE_JOIN) || !p || !state || !is_reachable(p, slot))
		return false;
	if (seeks_listener(p))
		return availability_of(p, slot) == SERVER_ACCEPTS;
	return state->questions.unanswered < UNANSWERED_QUESTIONS || !is_older_than(state->questions.first_at, ANSWER_MS) ||
	       is_older_than(state->questions.last_at, RETRY_MS) || agent_runs();
}

GLOBAL int ask(__u32 slot)
{
	struct packet *p = current_packet();
	struct server_state *state = lookup(&server_states, slot);

	if (!enabled(FEATURE_JOIN) || !p || !state)
		return XDP_DROP;
	if (seeks_listener(p))
		return send_as(p, JOIN_OPEN, slot, FORWARD_SECOND_CHANCE);
	state->questions.last_at = now();
	if (!state->questions.unanswered)
		state->questions.first_at = now();
	if (state->questions.unanswered < UNANSWERED_QUESTIONS)
		state->questions.unanswered++;
	return send_as(p, JOIN_ASK, slot, FORWARD_SECOND_CHANCE);
}

INLINE void await_no_answer(__u32 slot)
{
	struct server_state *state = lookup(&server_states, slot);

	if (state && state->questions.unanswered)
		state->questions.unanswered = 0;
}
