// The small values that cross between threads, each made from a number and giving it back.

export interface Item {
  id: number;
  name: string;
  price: number;
  inStock: boolean;
}

export function item(id: number): Item {
  return { id, name: "a small object", price: id + 0.5, inStock: true };
}

export type Value = number | Item;
export type Kind = "numbers" | "objects";

export function valueOf(kind: Kind, id: number): Value {
  return kind === "numbers" ? id : item(id);
}

export function idOf(value: Value): number {
  return typeof value === "number" ? value : value.id;
}
