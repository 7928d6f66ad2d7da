// The global `Api` namespace of the control room's JSDoc. It has each of the service's models under
// its Python name, such as `Api.Alarm`, and the types that tie a route to what it takes and gives.

import type { components, paths } from "./generated/openapi.js";

export * from "./generated/openapi.js";
export as namespace Api;

export type Method = "GET" | "POST" | "PUT" | "DELETE";

/** A path under `api/v1/` that takes this method, with its ids filled in: `plans/${number}`. */
export type Route<M extends Method = Method> = Extract<Endpoint, { method: M }>["route"];
export type Query<M extends Method, R> = Find<M, R, "query">;
export type Body<M extends Method, R> = Find<M, R, "body">;
export type Answer<M extends Method, R> = Find<M, R, "answer">;

/** A URL, which carries its route for the type check only. */
export type Address<R> = string & { readonly route: R };

/** A route that lists numbered records a page at a time. */
export type PagedRoute = Extract<
  Endpoint,
  { method: "GET"; query: { before?: number }; answer: { id: number }[] }
>["route"];
export type PagedRecord<R> = { id: number } & (Answer<"GET", R> extends (infer T)[] ? T : never);

/** Why a request was refused: a sentence, or a list of what is wrong with its fields. */
export type Refusal = components["schemas"]["Problem" | "HTTPValidationError"];

/** The data of each event of the stream. OpenAPI cannot describe these; see `stream_events`. */
export interface Events {
  state: components["schemas"]["State"];
  readings: components["schemas"]["Readings"];
  // The page only counts the others.
  plan: unknown;
  command: unknown;
  alarm: unknown;
  audit: unknown;
}

/** One member for each method of each path. */
type Endpoint = {
  [P in keyof paths]: { [M in Method]: Described<M, P, paths[P][Lowercase<M>]> }[Method];
}[keyof paths];

type Described<M, P, Operation> = Operation extends {
  parameters: { path?: infer Ids; query?: infer Q };
  requestBody?: infer Request;
  responses: infer Responses;
}
  ? {
      method: M;
      route: P extends `/api/v1/${infer Rest}` ? Filled<Rest, Ids> : never;
      query: NonNullable<Q>;
      body: Json<NonNullable<Request>>;
      answer: Json<Responses[keyof Responses & (200 | 201 | 202 | 204)]>;
    }
  : never;

type Filled<P, Ids> = P extends `${infer Start}{${infer Name}}${infer Rest}`
  ? `${Start}${Ids[Name & keyof Ids] & (string | number)}${Filled<Rest, Ids>}`
  : P;

type Json<Message> = Message extends { content: { "application/json": infer T } } ? T : null;

/** One part of the endpoint with this method and route. */
type Find<M, R, Part extends keyof Endpoint, E extends Endpoint = Endpoint> = E extends {
  method: M;
}
  ? R extends E["route"]
    ? E[Part]
    : never
  : never;
