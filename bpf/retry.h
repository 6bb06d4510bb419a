/* The Retry gate: decides which Initials go to the agent, which makes and checks the tokens. */
#pragma once

#include "offload.h"
#include "route.h"

#define QUIC_V1 0x00000001
#define QUIC_V2 0x6b3343cf
#define QUIC_DRAFT_29 0xff00001d
#define MIN_INITIAL_DATAGRAM 1200
#define NEW_TOKEN_BIT 0x80

#define ADMISSION_ATTEMPTS 8
#define ADMISSION_SECONDS 15

/* Longer than any token that the agent accepts from a Retry. */
#define MAX_HASHED_WORDS 16

INLINE struct lease *admission_place(struct packet *p __attribute__((unused)), __u64 tag, __u32 attempt)
{
	return place_in(&admissions, tag, attempt);
}

GLOBAL __u64 tag_with_field(struct xdp_md *ctx, __u64 tag, __u64 offset, __u64 length)
{
	__u64 end = offset + length;

	tag = make_tag(keyed(tag, 5) + keyed(length, 6));
	for (__u64 i = 0; i < MAX_HASHED_WORDS && offset < end; i++, offset += 8)
		tag = make_tag(keyed(tag, 7) + keyed(read_word(ctx, offset, end), 8));
	return tag;
}

GLOBAL int is_admitted(__u64 tag)
{
	return find_lease(admission_place, ADMISSION_ATTEMPTS, NULL, tag) != NULL;
}

/*
 * Lets the rest of a handshake's Initials through. The DCID is no part of the tag: it changes once
 * the server answers, while the token, which was bound to the old one, stays.
 */
GLOBAL int admit(__u64 tag, int validated)
{
	struct packet *p = current_packet();
	__u32 ticks = ADMISSION_SECONDS * settings.ticks_per_second;

	if (!p || is_admitted(tag))
		return CONTINUE;

	struct lease *lease = claim_lease(admission_place, ADMISSION_ATTEMPTS, p, tag, ticks);

	if (!lease)
		count_event(p, EVENT_ADMISSION_TABLE_FULL);
	else if (validated)
		renew(lease, ticks);
	return CONTINUE;
}

INLINE __u32 agent_socket(const struct xdp_md *ctx)
{
	return settings.link_slot * MAX_QUEUES + ctx->rx_queue_index % MAX_QUEUES;
}

GLOBAL int hand_to_agent(struct xdp_md *ctx)
{
	struct packet *p = current_packet();

	if (!p)
		return XDP_DROP;
	preview_route();

	/* The frame comes back from the agent without the kernel's note that the checksum is unfinished. */
	if (p->checksum_unfinished)
		finish_checksum(ctx, p, full_checksum(ctx, p));

	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(struct handoff)))
		return drop(p, DROP_NO_HEADROOM);

	struct handoff *handoff = frame_start(ctx);

	if ((void *)(handoff + 1) > frame_end(ctx))
		return drop(p, DROP_INTERNAL);
	*handoff = (struct handoff){ p->service, p->server, p->ip_offset, p->payload_offset, 0 };
	if (bpf_redirect_map(&agent_sockets, agent_socket(ctx), XDP_DROP) != XDP_REDIRECT)
		return drop(p, DROP_NO_AGENT);
	p->outcome = AGENT_INITIAL;
	return XDP_REDIRECT;
}

/* A socket leaves the map when its process dies; the deadline catches a process that hangs. */
INLINE bool agent_listens(__u32 socket)
{
	const struct runtime *live = element(&runtime, 0);

	return live && bpf_map_lookup_elem(&agent_sockets, &socket) && bpf_ktime_get_ns() < live->agent_deadline;
}

INLINE struct span initial_token(struct xdp_md *ctx, const struct packet *p, struct span scid)
{
	__u64 offset = scid.offset + scid.length;
	__u64 varint = bpf_be64_to_cpu(read_payload(ctx, p, offset));
	__u64 octets = 1 << (varint >> 62);

	return (struct span){ offset + octets, varint << 2 >> (66 - 8 * octets) };
}

GLOBAL int gate_initial(struct xdp_md *ctx, int active, int automatic)
{
	struct packet *p = current_packet();
	const struct service *service = p ? element(&services, p->service) : NULL;

	if (!enabled(FEATURE_RETRY) || !service)
		return XDP_DROP;

	struct span scid = long_header_scid(ctx, p), token = initial_token(ctx, p, scid);

	if (!is_present(p, token))
		return active ? drop(p, DROP_MALFORMED) : CONTINUE;

	__u64 handshake = tag_with_field(ctx, p->flow_tag, scid.offset, scid.length);
	__u64 tag = token.length ? tag_with_field(ctx, handshake, token.offset, token.length) : handshake;

	if (p->injected) {
		/* Some clients leave the token out of their later Initials. */
		admit(handshake, true);
		return admit(tag, true);
	}
	/* Admitted ones count too, or a flood from one address and port would never turn `auto` on. */
	count_event(p, EVENT_INITIALS);
	if (is_admitted(tag))
		return CONTINUE;

	const struct retry_policy *policy = &service->retry;
	__u32 socket = agent_socket(ctx);
	bool must_validate = policy->always_validates && token.length &&
			     !(read_payload(ctx, p, token.offset) & NEW_TOKEN_BIT);

	/* With no agent, nothing would turn `auto` on in an attack. */
	if (automatic && policy->drops_without_agent && !agent_listens(socket))
		return drop(p, DROP_NO_AGENT);

	/* Admitted even while inactive, so that a switch in mid-handshake does not stall it. */
	if (!active && !must_validate)
		return admit(tag, false);
	if (p->in.payload_length < MIN_INITIAL_DATAGRAM)
		return drop(p, DROP_SHORT_INITIAL);
	if (agent_listens(socket))
		return XDP_REDIRECT;
	if (policy->drops_without_agent)
		return drop(p, DROP_NO_AGENT);
	count_event(p, EVENT_INITIALS_UNCHECKED);
	return admit(tag, false);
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
	const struct service *service = p ? element(&services, p->service) : NULL;
	const struct service_state *state = p ? element(&service_states, p->service) : NULL;

	if (!enabled(FEATURE_RETRY) || !service || !state || !service->retry.enabled)
		return CONTINUE;

	__be32 version = long_header_version(ctx, p);
	__u32 type = read_payload(ctx, p, p->payload_offset) >> 4 & 3;

	if (version == bpf_htonl(QUIC_V1) || version == bpf_htonl(QUIC_DRAFT_29))
		return type == 0 ? gate_initial(ctx, state->retry_active, state->retry_auto) : CONTINUE;
	if (version == bpf_htonl(QUIC_V2))
		return type == 1 ? gate_initial(ctx, state->retry_active, state->retry_auto) : CONTINUE;
	return state->retry_active && is_denied(&service->retry, version) ? drop(p, DROP_VERSION_DENIED) : CONTINUE;
}
