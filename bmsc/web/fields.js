// What the forms ask for. Each key is that of bmsc.yaml.

/**
 * @typedef {{key: string, label: string, type?: "text" | "password" | "number" | "checkbox" | "list",
 *   options?: string[], hint?: string, example?: string, required?: boolean}} Field
 * @typedef {{name: string, list: string, id: string, loss: string, fields: Field[]}} Kind The first field is the ID.
 */

/** @type {Kind} */
export const USER = {
  name: "user",
  list: "users",
  id: "id",
  loss: "The user is dropped from its calls, and taken out of its groups.",
  fields: [
    { key: "id", label: "ID", required: true, hint: "A short name, such as alice" },
    { key: "password", label: "Password", type: "password", hint: "If empty, it stays as it is" },
    { key: "priority", label: "Priority", type: "number", example: "1", hint: "0 to 255; the higher wins the floor" },
    { key: "emergency", label: "May declare an emergency", type: "checkbox" },
    { key: "imminent_peril", label: "May declare imminent peril", type: "checkbox" },
    { key: "unstoppable", label: "Is a gateway to radios that cannot be told to stop", type: "checkbox" },
  ],
};

/** @type {Kind} */
export const GROUP = {
  name: "group",
  list: "groups",
  id: "id",
  loss: "Its call ends at once. Its members stay as users.",
  fields: [
    { key: "id", label: "ID", required: true, hint: "A short name, such as fire" },
    { key: "call", label: "Call", options: ["chat", "prearranged"], hint: "Members join, or are invited" },
    { key: "members", label: "Members", type: "list", hint: "User IDs, with commas, spaces or new lines between" },
    { key: "receive_only", label: "Members who may only listen", type: "list" },
    { key: "floor.max_talk", label: "Talk limit", example: "30s", hint: "0s for none" },
    { key: "floor.max_talkers", label: "Talkers at once", type: "number", example: "1" },
    { key: "floor.preempt_from", label: "Priority that displaces a talker", type: "number", example: "none" },
    { key: "max_participants", label: "Most participants", type: "number", example: "no limit" },
    { key: "delivery.mode", label: "Delivery", options: ["auto", "unicast"] },
    { key: "delivery.min_listeners", label: "Fewest listeners for multicast", type: "number", example: "2" },
    { key: "floor.queueing", label: "Queue those who press while the floor is taken", type: "checkbox" },
  ],
};

/** @type {Kind} */
export const BEARER = {
  name: "bearer",
  list: "bearers",
  id: "tmgi",
  loss: "Its listeners move to unicast first, and miss nothing.",
  fields: [
    { key: "tmgi", label: "TMGI", required: true, hint: "6 or 12 hexadecimal digits" },
    { key: "general_purpose", label: "General purpose subchannel", required: true, hint: "Such as 239.1.2.1:40000" },
    { key: "subchannels", label: "Subchannels to lend", type: "list", hint: "Such as 239.1.2.2:40002. Each also takes the next port" },
    { key: "interface", label: "Interface", hint: "A name or a local address" },
    { key: "ttl", label: "TTL", type: "number", example: "16" },
    { key: "dscp", label: "DSCP", type: "number", example: "46" },
    { key: "qci", label: "QCI", type: "number", example: "65" },
    { key: "source_specific", label: "Announce this server as the only source", type: "checkbox" },
  ],
};
