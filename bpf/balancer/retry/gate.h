/* The Retry gate: decides which Initials go to the agent, which makes and checks the tokens. Writes p->bound_by_retry. */
#pragma once

#include "balancer/retry/admission.h"
#include "balancer/retry/coalesced.h"
#include "balancer/retry/handoff.h"

#define MIN_ODCID_LENGTH 8

/* Our Retry tokens repeat the end of the Retry's SCID, which is now the DCID (see src/quic/token/layout.ts). */
GLOBAL int answers_our_retry(struct xdp_md *ctx, __u32 offset)
{
	const struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!service)
		return false;

	struct span token = token_of_packet(ctx, p, offset), dcid = long_header_dcid(ctx, p);
	__u64 odcid_length = service->retry.always_validates ? (__u8)read_payload(ctx, p, token.offset) : 0;
	__u64 mark = odcid_length + service->retry.mark_offset;

	return mark + sizeof(__u32) <= token.length &&
	       (__u32)read_payload(ctx, p, token.offset + mark) ==
		       (__u32)read_payload(ctx, p, dcid.offset + dcid.length - sizeof(__u32));
}

/* Servers that leave the checking to us trust any token that starts with the length of an ODCID. */
INLINE bool starts_with_odcid(struct xdp_md *ctx, const struct packet *p, struct span token)
{
	__u8 length = read_payload(ctx, p, token.offset);

	return length >= MIN_ODCID_LENGTH && length <= MAX_CID_LENGTH;
}

GLOBAL int gate_initial(struct xdp_md *ctx, __u32 offset, int active, int automatic)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;

	if (!enabled(FEATURE_RETRY) || !service)
		return XDP_DROP;

	struct span field = token_of_packet(ctx, p, offset);

	if (!is_present(p, field))
		return active ? drop(p, DROP_MALFORMED) : CONTINUE;

	prefetch_tags(TABLE_ADMISSIONS, p->handshake_hash);
	if (active && !p->injected)
		prefetch_sighting(p);

	__u32 token = token_digest(ctx, field);
	bool is_ours = token && answers_our_retry(ctx, offset);

	p->bound_by_retry = is_ours && service->retry.servers_adopt_cids;
	if (p->injected)
		return p->directive.flags & DIRECTIVE_PROVEN ? admit_from_agent(p, token) : CONTINUE;

	/* Admitted ones count too, or a flood from one address and port would never turn `auto` on. */
	count_event(p, EVENT_INITIALS);

	bool drops_without_agent = service->retry.drops_without_agent;
	/* Such a token must not reach a server unseen, even while Retry is inactive. */
	bool is_sensitive = service->retry.swaps_tokens ? is_ours :
			    token && service->retry.always_validates && starts_with_odcid(ctx, p, field);

	/* With no agent, nothing would turn `auto` on in an attack. */
	if (!active && !is_sensitive && !(automatic && drops_without_agent && !agent_listens(ctx)))
		return admit_unchecked(token);
	if (continues_admission(token, !is_sensitive))
		return CONTINUE;

	/* No client begins a connection behind another packet. */
	if (offset != p->payload_offset)
		return drop(p, DROP_MALFORMED);
	if (p->in.payload_length < MIN_QUIC_DATAGRAM)
		return drop(p, DROP_SHORT_INITIAL);
	if (agent_listens(ctx))
		return XDP_REDIRECT;
	if (drops_without_agent)
		return drop(p, DROP_NO_AGENT);
	count_event(p, EVENT_INITIALS_UNCHECKED);
	return admit_unchecked(token);
}

INLINE bool is_denied(const struct retry_policy *policy, __be32 version)
{
	bool listed = false;

	for (__u64 i = 0; i < MAX_VERSIONS && i < policy->version_count; i++)
		listed |= policy->versions[i] == version;
	return listed != policy->versions_are_allowed;
}

/* For long headers. Returns CONTINUE, XDP_DROP, or XDP_REDIRECT for the caller to hand_to_agent(). */
GLOBAL int retry_gate(struct xdp_md *ctx)
{
	struct packet *p = current_packet();
	const struct service *service = p ? configured(p, &services, p->service) : NULL;
	const struct service_state *state = p ? lookup(&service_states, p->service) : NULL;

	if (!enabled(FEATURE_RETRY) || !service || !state || !service->retry.enabled)
		return CONTINUE;

	enum long_header_type type = long_header_type(read_payload(ctx, p, p->payload_offset));
	bool active = state->retry_active;

	if (type == TYPE_UNKNOWN)
		return active && is_denied(&service->retry, long_header_version(ctx, p)) ? drop(p, DROP_VERSION_DENIED) : CONTINUE;

	__u32 initial = find_initial(ctx);

	if (initial == MIXED_INITIALS)
		return active || service->retry.always_validates ? drop(p, DROP_MALFORMED) : CONTINUE;
	if (initial != NO_INITIAL)
		return gate_initial(ctx, initial, active, state->retry_auto);

	/* A server discards 0-RTT that arrives before its Initial, so it takes the same way. */
	return type == TYPE_0RTT && !p->injected && follows_token() && agent_listens(ctx) ? XDP_REDIRECT : CONTINUE;
}
