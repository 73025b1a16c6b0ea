<?xml version="1.0" encoding="UTF-8"?>
<scenario name="register, subscribe, refresh both, de-register">
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:[field0]@[domain]>;tag=[pid]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 1 REGISTER
Contact: <sip:[local_ip]:[local_port]>;expires=600
Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:[field0]@[domain]>;tag=[pid]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 2 REGISTER
Contact: <sip:[local_ip]:[local_port]>;expires=600
[field1]
Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <send retrans="500"><![CDATA[
SUBSCRIBE tel:[field2] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <tel:[field2]>;tag=[pid]s
To: <tel:[field2]>
Call-ID: [call_id]
CSeq: 3 SUBSCRIBE
Contact: <sip:[local_ip]:[local_port]>
Event: reg
Expires: 600
Content-Length: 0

  ]]></send>
  <recv response="200" rrs="true"/>
  <recv request="NOTIFY">
    <action><ereg regexp="event=.created." search_in="msg" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[
SUBSCRIBE [next_url] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
[routes]
From: <tel:[field2]>;tag=[pid]s
To: <tel:[field2]>[peer_tag_param]
Call-ID: [call_id]
CSeq: 4 SUBSCRIBE
Contact: <sip:[local_ip]:[local_port]>
Event: reg
Expires: 900
Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action><ereg regexp="active;expires=900" search_in="msg" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:[field0]@[domain]>;tag=[pid]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 5 REGISTER
Contact: <sip:[local_ip]:[local_port]>;expires=600
Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:[field0]@[domain]>;tag=[pid]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 6 REGISTER
Contact: <sip:[local_ip]:[local_port]>;expires=600
[field1]
Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action><ereg regexp="event=.refreshed." search_in="msg" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

  ]]></send>
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:[field0]@[domain]>;tag=[pid]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 7 REGISTER
Contact: <sip:[local_ip]:[local_port]>;expires=0
Content-Length: 0

  ]]></send>
  <recv response="401" auth="true"/>
  <send retrans="500"><![CDATA[
REGISTER sip:[domain] SIP/2.0
Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch]
From: <sip:[field0]@[domain]>;tag=[pid]
To: <sip:[field0]@[domain]>
Call-ID: [call_id]
CSeq: 8 REGISTER
Contact: <sip:[local_ip]:[local_port]>;expires=0
[field1]
Content-Length: 0

  ]]></send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action><ereg regexp="Subscription-State: terminated.*event=.unregistered." search_in="msg" check_it="true" assign_to="seen"/></action>
  </recv>
  <send><![CDATA[
SIP/2.0 200 OK
[last_Via:]
[last_From:]
[last_To:]
[last_Call-ID:]
[last_CSeq:]
Content-Length: 0

  ]]></send>
  <Reference variables="seen"/>
</scenario>
