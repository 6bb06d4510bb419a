/*
 * Remembers the handshakes that have been let in, so that their later Initials pass in the kernel.
 *
 * An admission is filed under the 4-tuple and the client's SCID. The DCID changes when the server
 * answers, to one that we may never have seen, so the first change is allowed.
 */
#pragma once

#include "balancer/parse/long_header.h"
#include "balancer/quic/handshake.h"

enum admission_state {
	ADMISSION_CHECKED,
	ADMISSION_UNCHECKED, /* nobody looked at its token */
	ADMISSION_REWRITTEN, /* the agent must rewrite every Initial with this DCID */
};

/* 0 stands for no token. */
INLINE __u32 token_digest(struct xdp_md *ctx, struct span token)
{
	return token.length ? hash_with_field(ctx, 0, token.offset, token.length) >> 32 | 1 : 0;
}

INLINE __u32 wide_dcid_digest(const struct packet *p)
{
	return cid_digest(p, p->cid_length) >> 8;
}

INLINE __u32 admitted_dcid(const struct admission *admission)
{
	return admission->dcid[0] | admission->dcid[1] << 8 | admission->dcid[2] << 16;
}

INLINE struct admission new_admission(__u32 token, __u32 dcid, __u8 dcid_changes)
{
	return (struct admission){ token, { dcid, dcid >> 8, dcid >> 16 }, dcid_changes };
}

INLINE struct record *find_admission(const struct packet *p)
{
	return live_record_at(TABLE_ADMISSIONS, find_record(TABLE_ADMISSIONS, p->handshake_hash));
}

/* `servers_check` says that this token cannot mislead a server, whoever made it. */
GLOBAL int continues_admission(__u32 token, int servers_check)
{
	const struct packet *p = current_packet();
	struct record *record = p ? find_admission(p) : NULL;

	if (!record)
		return false;

	struct admission *admission = &record->admission;
	enum admission_state state = record->lease.state;

	/* Some clients leave the token out of their later Initials. A server's own Retry gives them a new one. */
	if (token && token != admission->token && !(servers_check && state == ADMISSION_UNCHECKED))
		return false;
	if (admitted_dcid(admission) == wide_dcid_digest(p))
		return state != ADMISSION_REWRITTEN;
	if (!admission->dcid_changes)
		return false;
	*admission = new_admission(admission->token, wide_dcid_digest(p), admission->dcid_changes - 1);
	if (state == ADMISSION_REWRITTEN)
		record->lease.state = ADMISSION_CHECKED;
	return true;
}

GLOBAL int admit(__u32 token, __u32 state)
{
	struct packet *p = current_packet();

	if (!enabled(FEATURE_RETRY) || !p)
		return CONTINUE;

	bool is_checked = state != ADMISSION_UNCHECKED;
	/* If the token was not checked, the server may still send its own Retry, which changes the DCID a second time. */
	const struct admission wanted = new_admission(token, wide_dcid_digest(p), is_checked ? 1 : 2);
	struct record *record = find_admission(p);

	/* Showing a good token again must not earn another change of DCID. */
	if (is_checked && record && record->admission.token == token && record->lease.state != ADMISSION_UNCHECKED)
		return CONTINUE;
	record = record ?: provide_record(TABLE_ADMISSIONS, p->handshake_hash);
	if (!record) {
		count_event(p, EVENT_ADMISSION_TABLE_FULL);
		return CONTINUE;
	}
	record->admission = wanted;
	set_lease(&record->lease, new_lease(now(), state, is_checked ? GRADE_PROVEN : GRADE_UNPROVEN));
	return CONTINUE;
}

/* To rewrite an Initial, the agent injects it twice. It reserves first, with the token that the client will repeat. */
INLINE int admit_from_agent(const struct packet *p, __u32 token)
{
	if (p->directive.flags & DIRECTIVE_RESERVE)
		return admit(token, ADMISSION_REWRITTEN);
	return p->directive.flags & DIRECTIVE_ONCE ? CONTINUE : admit(token, ADMISSION_CHECKED);
}

/* So that switching Retry on does not stall a handshake. */
INLINE int admit_unchecked(__u32 token)
{
	return admit(token, ADMISSION_UNCHECKED);
}
